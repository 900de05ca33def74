"""The guides: what a model says of itself, its runner, and the shipped weights."""
