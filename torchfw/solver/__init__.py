"""`minimize`: Frank-Wolfe for objectives whose full gradient is at hand."""

from .result import MinimizeResult
from .solve import minimize

__all__ = ["MinimizeResult", "minimize"]
