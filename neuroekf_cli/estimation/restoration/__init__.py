"""Autoregressive models that restore a recording: gaps, clicks and rooms."""
