"""The lazy, chunked `Vector` that the sets and the step are written in. Start at vector.py."""
