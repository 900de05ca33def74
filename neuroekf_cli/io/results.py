"""What every JSON result has in common."""

RESULT_VERSION = 1  # The `format_version` of every JSON result and log line.
