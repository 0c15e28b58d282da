"""Which methods run on which network and data."""

from dataclasses import dataclass

from methods import BOTH, RULE, Method, methods

SEEDS = (0, 1, 2)
RESNET = "timm/resnet18.a1_in1k"


@dataclass
class Plan:
    network: str
    side: int
    rate: float  # The first to try
    cut: tuple[tuple[str, str], ...] = ()  # Forms and methods that are not run
    rates_from: str | None = None

    def methods(self) -> list[Method]:
        return [method for method in methods() if (method.form, method.name) not in self.cut]


PLANS = {
    "ResNet-18, TrashNet": Plan(
        RESNET,
        64,
        0.002,
        (
            ("90% zeros", RULE),
            ("90% zeros", BOTH),
            ("half the filters", BOTH),
            ("a quarter of them", RULE),
            ("a quarter of them", BOTH),
        ),
    ),
}
