"""`--extend`: makes up the treble and the bass that a narrow channel took from a voice."""
