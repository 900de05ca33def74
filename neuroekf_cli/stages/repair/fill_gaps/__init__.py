"""Lost stretches."""
