"""The sets, one family a file. They know nothing of optimizers."""

from .base import Constraint
from .lp import L1Ball, L2Ball, LinfBall, LpBall
from .matrix import NuclearBall, SpectralBall
from .nm_sparse import NMSparseBall
from .plain import as_constraint
from .polytope import Polytope
from .simplex import Box, Simplex
from .sparse import GroupKSupportBall, KSparsePolytope, KSupportBall

__all__ = [
    "Box",
    "Constraint",
    "GroupKSupportBall",
    "KSparsePolytope",
    "KSupportBall",
    "L1Ball",
    "L2Ball",
    "LinfBall",
    "LpBall",
    "NMSparseBall",
    "NuclearBall",
    "Polytope",
    "Simplex",
    "SpectralBall",
    "as_constraint",
]
