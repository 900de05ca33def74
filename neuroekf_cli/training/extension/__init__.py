"""The training of the network behind `--extend`."""
