"""The one analysis of what a recording holds, which every stage and score reads."""
