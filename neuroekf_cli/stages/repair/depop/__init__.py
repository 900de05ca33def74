"""Pops and thumps."""
