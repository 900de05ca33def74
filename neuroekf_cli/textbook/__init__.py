"""The textbook estimators, each with the work of its command, and the NAR-EKF."""
