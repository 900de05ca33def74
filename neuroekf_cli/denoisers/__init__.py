"""The methods of `enhance`, behind one streaming protocol."""
