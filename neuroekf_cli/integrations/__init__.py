"""Adapters for the frameworks of voice agents. Each needs its extra."""
