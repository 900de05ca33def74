"""Models and filters."""
