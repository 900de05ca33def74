"""Scores of a recording, with a clean version of it or without."""
