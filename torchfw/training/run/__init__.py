"""One training run: the loop, what it measures, and what it says."""
