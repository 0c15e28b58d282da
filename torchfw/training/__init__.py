"""The code behind the `torchfw` command. Only `pruning.prune` is meant to be imported."""
