"""The methods of `--method`."""
