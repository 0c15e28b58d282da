"""Names for the settings in a table or a legend, made of what tells them apart."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from torchfw.training.config.schema import Config, describe

MAX_LENGTH = 60
_NAMED = ("data.name", "model.name", "optimizer.name", "optimizer.constraint")


def differing_keys(configs: Sequence[Config]) -> list[str]:
    """The keys that have more than one value among the configs to which they apply."""
    values: dict[str, set[str]] = {}
    for config in configs:
        for key, value in config.recipe().items():
            values.setdefault(key, set()).add(describe(value))
    return [key for key, seen in values.items() if len(seen) > 1]


def labels(configs: Sequence[Config]) -> list[str]:
    """For each config: the optimizer, its set, and every setting in which the configs differ."""
    return [" ".join(row.values()) for row in _words(configs)]


def short_labels(configs: Sequence[Config]) -> list[str]:
    """Distinct labels of at most MAX_LENGTH characters."""
    rows = _words(configs)
    texts = [" ".join(row.values()) for row in rows]
    if any(len(text) > MAX_LENGTH for text in texts):
        # What most of them share tells the least.
        counts = Counter(pair for row in rows for pair in row.items())
        texts = [
            " ".join(w for k, w in row.items() if k in _NAMED or 2 * counts[k, w] <= len(rows))
            for row in rows
        ]
        names = [" ".join(w for k, w in row.items() if k in _NAMED) for row in rows]
        name_uses = Counter(names)
        texts = [
            name if len(text) > MAX_LENGTH and name_uses[name] == 1 else text
            for name, text in zip(names, texts, strict=True)
        ]
    uses = Counter(texts)
    return [
        text if len(text) <= MAX_LENGTH and uses[text] == 1 else _cut(text, f" #{number}")
        for number, text in enumerate(texts, start=1)
    ]


def _cut(text: str, ending: str) -> str:
    # The middle goes, since paths and lists tend to differ at their ends.
    half = (MAX_LENGTH - len(ending) - 1) // 2
    return (f"{text[:half]}…{text[-half:]}" if len(text) > 2 * half + 1 else text) + ending


def _words(configs: Sequence[Config]) -> list[dict[str, str]]:
    varying = differing_keys(configs)
    keys = [key for key in _NAMED if key in varying or key.startswith("optimizer.")]
    keys += [key for key in varying if key not in _NAMED]

    def word(key: str, value: Any) -> str:
        is_name = key in _NAMED and value is not None
        return describe(value) if is_name else f"{key.partition('.')[2]}={describe(value)}"

    rows = map(Config.recipe, configs)
    return [{key: word(key, row[key]) for key in keys if key in row} for row in rows]
