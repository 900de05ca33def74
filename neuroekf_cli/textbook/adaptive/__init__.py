"""Wiener filters, and the cancellers that adapt towards them."""
