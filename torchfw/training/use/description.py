"""The path by which experiments/small_models.py imports `Description`."""

from torchfw.training.run.description import Description

__all__ = ["Description"]
