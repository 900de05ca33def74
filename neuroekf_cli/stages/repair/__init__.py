"""The stages that mend a recording before it is denoised."""
