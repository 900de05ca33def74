"""Gathers the default model's training data. It is not part of the installed package."""
