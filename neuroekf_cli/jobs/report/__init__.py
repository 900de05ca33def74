"""`evaluate --report`: a page for review by ear and eye, which needs no network."""
