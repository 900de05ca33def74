"""The `enhance` and `microphone` commands: from files and devices to the pipeline, and back."""
