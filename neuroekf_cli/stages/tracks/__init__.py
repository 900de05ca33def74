"""The microphones of one recording, read as the channels of one stream."""
