"""From a config to an optimizer: torchfw's own, the baselines, and sparsity schedules."""
