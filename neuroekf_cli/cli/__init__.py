"""One small file for each command: parse, call one job, print."""
