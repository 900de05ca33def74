"""Clicks and crackle."""
