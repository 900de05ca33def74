"""The `evaluate`, `compare` and `mix` commands."""
