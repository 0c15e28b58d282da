"""The networks that a config can name, and what must be stored to build one again."""
