"""Draw the sets in two dimensions, from their own oracles.

python experiments/draw_sets.py    # writes docs/images/sets.png
"""

import math
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchfw as fw

ANGLES = torch.linspace(0, 2 * math.pi, 721, dtype=torch.float64)[:-1] + 1e-3
DIRECTION = torch.tensor([-1.0, -0.45], dtype=torch.float64)
PLANE = torch.eye(2, dtype=torch.float64)
# In the plane k can only be 1 or 2, so the sparse sets are seen as shadows of larger ones, and
# the matrix sets through the diagonal of a 2 × 2 matrix.
SHADOW = torch.tensor([[1, 0, 0.5, 0.5], [0, 1, 0.5, -0.5]], dtype=torch.float64) / math.sqrt(1.5)
DIAGONAL = torch.tensor([[[1.0, 0], [0, 0]], [[0, 0], [0, 1.0]]], dtype=torch.float64)
SETS = {
    "ℓ1": (fw.L1Ball(1), PLANE),
    "ℓ2": (fw.L2Ball(1), PLANE),
    "ℓ∞": (fw.LinfBall(1), PLANE),
    "ℓp, p = 1.4": (fw.LpBall(1, p=1.4), PLANE),
    "K-sparse, 2 of 4 (shadow)": (fw.KSparsePolytope(0.8, k=2), SHADOW),
    "k-support, 2 of 4 (shadow)": (fw.KSupportBall(1.1, k=2), SHADOW),
    "group k-support, 1 of 2 (shadow)": (
        fw.GroupKSupportBall(1.1, k=1),
        SHADOW[:, [0, 2, 1, 3]].view(2, 2, 2),
    ),
    "spectral (diagonal matrices)": (fw.SpectralBall(1, exact=True), DIAGONAL),
    "nuclear (diagonal matrices)": (fw.NuclearBall(1, exact=True), DIAGONAL),
    "simplex": (fw.Simplex(), PLANE),
    "box": (fw.Box([0.2, -0.6], [1, 0.9]), PLANE),
    "polytope": (fw.Polytope([[2, 1], [-1, 2], [1, -2]], [2, 1.4, 1], bounds=(-0.8, 1)), PLANE),
}


def vertex(constraint: fw.Constraint, view: torch.Tensor, d: torch.Tensor) -> torch.Tensor:
    return view.flatten(1) @ constraint.lmo(torch.tensordot(d, view, 1)).flatten()


def main() -> None:
    figure, axes = plt.subplots(3, 4, figsize=(10, 7.8), layout="constrained")
    for panel, (title, (constraint, view)) in zip(axes.flat, SETS.items(), strict=True):
        directions = torch.stack([ANGLES.cos(), ANGLES.sin()], 1)
        outline = torch.stack([vertex(constraint, view, d) for d in directions])
        panel.axhline(0, color="0.85", lw=0.8, zorder=0)
        panel.axvline(0, color="0.85", lw=0.8, zorder=0)
        panel.fill(*outline.T, facecolor="#d6e6f5", edgecolor="#1f6fb2", lw=2)
        panel.annotate("", tuple(-0.5 * DIRECTION), (0, 0), arrowprops={"arrowstyle": "->"})
        panel.plot(*vertex(constraint, view, DIRECTION), "o", color="#d1495b", ms=8)
        panel.set(xlim=(-1.3, 1.3), ylim=(-1.3, 1.3), aspect=1, xticks=[], yticks=[])
        panel.set_title(title, fontsize=10)
    figure.suptitle(
        "One descent direction (arrow), and the vertex that each set gives for it (dot)"
    )
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "sets.png", dpi=90)


if __name__ == "__main__":
    main()
