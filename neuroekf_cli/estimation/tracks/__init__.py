"""Several microphones at one recording: their clocks, their owners and their bleed."""
