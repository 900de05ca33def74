"""`--report` of `enhance` and `evaluate`: a page for review by ear and eye, with no network."""
