"""Filters on a neural model: EKF, UKF, and their dual and joint forms."""
