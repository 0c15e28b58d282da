"""Commands over many runs or finished ones: sweep, prune and report."""
