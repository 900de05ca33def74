"""The recipe for the default method's model. Only this package imports PyTorch."""
