"""Fetches and screens the public recordings that the shipped models are trained on."""
