"""The published names of the classes that the standard data sets only number."""

import re

from torchfw.spelling import did_you_mean
from torchfw.training.errors import UserError
from torchfw.training.models.description import Description

_PUBLISHED = {
    "fashion_mnist": "T-shirt/top Trouser Pullover Dress Coat Sandal Shirt Sneaker Bag Ankle_boot",
    "cifar10": "airplane automobile bird cat deer dog frog horse ship truck",
    "cifar100": """
        apple aquarium_fish baby bear beaver bed bee beetle bicycle bottle bowl boy bridge bus
        butterfly camel can castle caterpillar cattle chair chimpanzee clock cloud cockroach couch
        crab crocodile cup dinosaur dolphin elephant flatfish forest fox girl hamster house kangaroo
        keyboard lamp lawn_mower leopard lion lizard lobster man maple_tree motorcycle mountain
        mouse mushroom oak_tree orange orchid otter palm_tree pear pickup_truck pine_tree plain
        plate poppy porcupine possum rabbit raccoon ray road rocket rose sea seal shark shrew skunk
        skyscraper snail snake spider squirrel streetcar sunflower sweet_pepper table tank telephone
        television tiger tractor train trout tulip turtle wardrobe whale willow_tree wolf woman worm
    """,
}


def published_names(description: Description) -> list[str]:
    """One for each class, or none."""
    names = _PUBLISHED.get(description.data, "").split()
    return names if len(names) == len(description.classes) else []


def labels(description: Description) -> list[str]:
    """The classes as shown to a person: `cat`, or `3 (cat)` for a standard set."""
    pairs = zip(description.classes, published_names(description), strict=False)
    return [f"{number} ({name})" for number, name in pairs] or description.classes


def find_class(name: str, description: Description) -> int:
    """The class that a folder's name means. Case and punctuation count only to tell two apart."""
    classes, published = description.classes, published_names(description)
    if name in classes:
        return classes.index(name)
    spellings = [*enumerate(classes), *enumerate(published)]
    spellings += [(i, text.partition("/")[0]) for i, text in enumerate(published)]
    matches = {i for i, text in spellings if _loose(text) == _loose(name)}
    if len(matches) == 1:
        return matches.pop()
    known = published or classes
    listing = f"; it knows {', '.join(known[:12])}{', ...' if len(known) > 12 else ''}"
    raise UserError(f"the model has no class {name!r}{did_you_mean(name, known, listing)}")


def _loose(name: str) -> str:
    # Only between letters: -1 is not 1, and A- is not A.
    return re.sub(r"(?<=[^\W\d_])[-_/ ]+(?=[^\W\d_])", "", name.casefold())
