"""The linear Kalman filter and its smoother."""
