"""Which methods run on which network and data."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from experiments.pretrained.methods import (
    BOTH,
    DENSE,
    FORMS,
    HALF,
    LONGER,
    RULE,
    SPARSE,
    TERNARY,
    Method,
    methods,
    recipe,
)

RESNET, TRASHNET = "timm/resnet18.a1_in1k", "ResNet-18, TrashNet"
REPEATED = "ResNet-18, TrashNet, repeated"


@dataclass
class Plan:
    network: str
    side: int
    rate: float | str  # The first to try, or the task whose best rates this one takes
    forms: Sequence[str] = FORMS
    cut: Sequence[tuple[str, str]] = ()  # Forms and methods that are not run

    def methods(self) -> list[Method]:
        return [m for m in methods() if m.form in self.forms and (m.form, m.name) not in self.cut]


# The runs that only show what the vertex rule adds
ABLATION = [(form, name) for form in FORMS for name in (RULE, BOTH) if name != recipe(form)]

PLANS = {
    TRASHNET: Plan(RESNET, 64, 0.002, cut=[*product(SPARSE, (RULE, BOTH)), (HALF, BOTH)]),
    # The recorded runs above have release 0.3.0's split and resizing, and these have today's.
    REPEATED: Plan(RESNET, 64, 0.002, cut=ABLATION),
    "ResNet-18, CIFAR-10": Plan(
        RESNET, 64, TRASHNET, [DENSE, "90% zeros", TERNARY, HALF], ABLATION
    ),
    # Its patches are 14 pixels wide, and rates near ResNet's erase what it knows.
    "DINOv2-small, CIFAR-10": Plan(
        "facebook/dinov2-small", 56, 0.00004, [DENSE, "90% zeros"], [*ABLATION, (DENSE, LONGER)]
    ),
}
