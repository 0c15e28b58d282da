"""The user's own Python code, which only `--code` or an argument of `torchfw.load` can name."""
