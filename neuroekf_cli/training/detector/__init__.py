"""The training of the detectors that tell people from music and from everything else."""
