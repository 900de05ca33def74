"""Tables and models that people write as text."""
