"""One training run: the model, the loop, and the folder that it writes."""
