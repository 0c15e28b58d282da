"""The tasks and methods, each as words for `torchfw train`."""

from collections.abc import Callable
from dataclasses import dataclass

from torch.optim import Optimizer

from torchfw.optim.layer_balls import PRETRAINED_LR

DEFAULTS, TUNED = "LayerwiseSFW", "LayerwiseSFW, tuned"
ORIGIN, TIGHT = "LayerwiseSFW, around the origin", "LayerwiseSFW, radius 0.03"
ADAMW, EQUAL_TIME, MUON = "AdamW", "AdamW, for as long", "Muon"
MARS = "AdamW in MARS's balls"
FINETUNE, PHOTOS, PLAIN = "finetune", "photos", "plain AdamW"


@dataclass(frozen=True)
class Task:
    words: tuple[str, ...]
    short_epochs: int  # about a hundred steps
    first_rates: dict[str, float]  # where each method's tuning starts


# A folder of 400 photos trains on 288. Most of the others then make the scores more certain.
_FEW = ("data.subset=288", "data.test_fraction=0.4", "data.val_fraction=0.3")
_RESNET = ("data.image_size=64",)
_DINO = ("model.name=facebook/dinov2-small", "data.image_size=56")
_RESNET_RATES = {TUNED: PRETRAINED_LR, ADAMW: 1e-3, MUON: 1e-3, PLAIN: 1e-3}
_DINO_RATES = {TUNED: PRETRAINED_LR, ADAMW: 8e-6, MUON: 5e-5, PLAIN: 2e-5}
LARGER_IMAGES = "ResNet-18, 400 photos, 128 pixels"
TASKS = {
    "ResNet-18, 400 photos": Task((*_RESNET, *_FEW), 10, _RESNET_RATES),
    "ResNet-18, all": Task(_RESNET, 2, _RESNET_RATES),
    "DINOv2-small, 400 photos": Task((*_DINO, *_FEW), 10, _DINO_RATES),
    "DINOv2-small, all": Task(_DINO, 2, _DINO_RATES | {PLAIN: 8e-6}),
    LARGER_IMAGES: Task(_FEW, 10, _RESNET_RATES),
}


@dataclass(frozen=True)
class Method:
    config: str = "finetune"
    words: tuple[str, ...] = ()  # `{lr}` and the like stand for the tuned settings
    edit: Callable[[Optimizer], None] | None = None  # for what a config cannot say


def _centre_on_the_origin(optimizer: Optimizer) -> None:
    """The steps keep their length, and each ball is widened to hold its pretrained weights."""
    for group in optimizer.param_groups:
        group["constraint"] = group["constraint"] | {"center": None}


_LAYERWISE = "optimizer={{name: layerwise}}"
_MARS = (
    "optimizer.name=sfw",
    "optimizer.base=adamw",
    "optimizer.lr={lr}",
    "optimizer.step_rule=tracking",
    "optimizer.constraint={{type: l1, scope: row, center: start, scale: {scale}}}",
    "optimizer.groups=[{{match: 'is:head', lr: 0.002, constraint: null}},"
    " {{match: ['*', '!is:inner', '!is:first'], constraint: null}}]",
)

METHODS = {
    DEFAULTS: Method(words=(_LAYERWISE,)),
    TUNED: Method(words=(_LAYERWISE, "optimizer.lr={lr}")),
    ORIGIN: Method(words=(_LAYERWISE,), edit=_centre_on_the_origin),
    TIGHT: Method(words=(_LAYERWISE, "optimizer.radius=0.03")),
    # The config gives the rivals' heads a rate of their own, which a transformer needs.
    ADAMW: Method(words=("optimizer.lr={lr}",)),
    EQUAL_TIME: Method(words=("optimizer.lr={lr}", "train.epochs={epochs:.0f}")),
    MUON: Method(words=("optimizer.name=muon", "optimizer.lr={lr}")),
    MARS: Method(words=_MARS),
    FINETUNE: Method(),
    PHOTOS: Method("photos", ("train.precision=auto",)),
    # One rate, flips, a zero head and a cosine schedule
    PLAIN: Method("photos", ("train.precision=auto", "optimizer.groups=[]", "optimizer.lr={lr}")),
}
