"""The steps of `enhance`, behind one streaming protocol."""
