"""Compilation, vector maths and small matrices."""
