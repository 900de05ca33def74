"""What every command that takes many files shares: finding them, workers and progress."""
