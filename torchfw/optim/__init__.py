"""The optimizers. The step's formula is in step.py; docs/development.md is a map of the rest."""

from .constrained import Constrained
from .gap import measure_gap
from .projected import ProjectedSGD
from .scheduler import SparsityScheduler
from .sfw import SFW

__all__ = ["SFW", "Constrained", "ProjectedSGD", "SparsityScheduler", "measure_gap"]
