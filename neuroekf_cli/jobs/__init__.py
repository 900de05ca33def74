"""Files in, files out."""

RESULT_VERSION = 1  # The `format_version` of every JSON result and log line.
