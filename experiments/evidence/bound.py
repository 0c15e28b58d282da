"""The price of a bound: accuracy against the radius of the set."""

from collections.abc import Iterator
from pathlib import Path

from charts import curve, finish, one_legend
from matplotlib.figure import Figure
from protocol import Row
from results import Results, Table
from tasks import CIFAR_CNN, FASHION_MLP, TITLES, Task, baseline, constrained, task, vectors

SETS = {
    "ℓ2": {"type": "l2"},
    "ℓ∞": {"type": "linf"},
    "ℓ1": {"type": "l1"},
    "K-sparse": {"type": "k_sparse", "fraction": 0.05},
    "spectral": {"type": "spectral"},
    "nuclear": {"type": "nuclear"},
}
MATRIX_SETS = ("spectral", "nuclear")  # ProjectedSGD does not serve them.
METHODS = {
    "tracking": {"step_rule": "tracking"},
    "projected SGD": {"name": "projected_sgd"},
    "gradient": {"step_rule": "gradient"},
}
STYLES = {
    "tracking": {"color": "tab:blue", "marker": "o"},
    "projected SGD": {"color": "black", "marker": "^", "linestyle": "--"},
    "gradient": {"color": "tab:orange", "marker": "o"},
}
SCALES: dict[str, dict[str, tuple[float, ...]]] = {
    "fashion": {name: (1,) if name in MATRIX_SETS else (0.3, 1, 3, 30) for name in SETS},
    "cifar": dict.fromkeys(("ℓ2", "ℓ1"), (0.1, 1, 10)),
}


def methods(name: str) -> list[str]:
    return [method for method in METHODS if method != "projected SGD" or name not in MATRIX_SETS]


def rows(base: Task, scales: dict[str, tuple[float, ...]]) -> Iterator[Row]:
    start = {"lr": 0.05}
    yield Row("SGD", "no set", base, baseline("sgd"), start)
    for name in scales:
        for scale in scales[name]:
            constraint, variant = SETS[name] | {"scale": scale}, f"{name} {scale}"
            for method in methods(name):
                optimizer = constrained(vectors(base), constraint, **METHODS[method])
                yield Row(method, variant, base, optimizer, start, contest=variant)


ROWS = {
    "fashion": list(rows(task(FASHION_MLP, epochs=3), SCALES["fashion"])),
    "cifar": list(rows(task(CIFAR_CNN, epochs=3), SCALES["cifar"])),
}


def tables(results: dict[str, Results]) -> Iterator[Table]:
    for data, found in results.items():
        table = [[TITLES[data], "scale", *METHODS]]
        for name, scales in SCALES[data].items():
            for scale in scales:
                cells = (found.get((method, f"{name} {scale}"), "") for method in METHODS)
                table.append([name, str(scale), *map(str, cells)])
        yield [*table, ["plain SGD", "", "", str(found["SGD", "no set"]), ""]]


def draw(results: dict[str, Results], path: Path) -> None:
    shown = [(data, name) for data in results for name in SCALES[data] if name not in MATRIX_SETS]
    figure = Figure(figsize=(9, 5.6), layout="constrained")
    for i, (data, name) in enumerate(shown, start=1):
        axes, found, scales = figure.add_subplot(2, 3, i), results[data], SCALES[data][name]
        for method, style in STYLES.items():
            points = [found[method, f"{name} {scale}"] for scale in scales]
            curve(axes, scales, points, label=method, **style)
        axes.axhline(found["SGD", "no set"].mean, color="0.6", linewidth=1, label="SGD, no set")
        finish(axes, f"{name}, {TITLES[data]}", scales)
    figure.supxlabel("scale: the radius over the starting norm", fontsize="medium")
    figure.supylabel("test accuracy, %", fontsize="medium")
    one_legend(figure, loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=100)
