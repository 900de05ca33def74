"""Audio, number series and model files, and writes that are whole or absent."""
