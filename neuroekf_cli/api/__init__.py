"""The Python interface: arrays in, arrays out. Arrays are (frames,) or (frames, channels)."""
