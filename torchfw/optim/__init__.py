"""The optimizers. Start reading at sfw.py, then portable.py."""

from .projected import ProjectedSGD
from .sfw import SFW

__all__ = ["SFW", "ProjectedSGD"]
