"""A room's echo."""
