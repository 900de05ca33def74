"""Transforms, noise tracking, levels and scores."""
