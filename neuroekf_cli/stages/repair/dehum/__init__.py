"""Mains hum, and a phone's buzz."""
