"""Models of a system, from its signals."""
