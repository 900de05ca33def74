"""Transforms and noise tracking."""
