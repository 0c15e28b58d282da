"""Print the tables of results.csv for docs/evidence.md, and draw its figures.

python experiments/pretrained/report.py
"""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean, stdev

import methods as m
import records
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from plan import PLANS, SEEDS
from records import ONNX, PACKED, Record

from torchfw.training.tables import to_markdown

Rows = dict[tuple[str, str], list[Record]]  # By form and method, with a record for each seed
IMAGES = Path(__file__).resolve().parents[2] / "docs" / "images"
# The label, colour and marker of what is drawn. The parts of torchfw's recipe are not.
STYLES = {
    m.LONGER: ("dense", "black", "*"),
    m.HELD: ("torchfw", "tab:blue", "o"),
    m.GRADUAL: ("gradual pruning", "dimgrey", "s"),
    m.TORCHAO: ("torchao", "tab:orange", "^"),
    m.BOTH: ("torchfw, ternary", "tab:blue", "D"),
    m.PARQ: ("torchao, ternary", "tab:orange", "D"),
    m.CUT: ("Torch-Pruning", "tab:red", "s"),
    m.CUT_ALL: ("Torch-Pruning, all layers", "tab:pink", "v"),
    m.SMALLER: ("smaller images", "dimgrey", "^"),
}


def chosen(everything: list[Record], task: str, file: str) -> Rows:
    """Each finished method's runs at its best rate."""
    found = defaultdict(list)
    for record in everything:
        if (record.task, record.file) == (task, file):
            found[record.form, record.method].append(record)
    rows = {}
    for key in ((method.form, method.name) for method in PLANS[task].methods()):
        if {run.seed for run in found[key]} == set(SEEDS):
            rate = records.best([run for run in found[key] if run.seed == SEEDS[0]]).rate
            rows[key] = sorted((r for r in found[key] if r.rate == rate), key=lambda r: r.seed)
    return rows


def recipe(form: str) -> str:
    """torchfw's method for a form, fixed before the comparison: refit, and then train."""
    return m.BOTH if form == m.TERNARY else m.HELD


def difference(runs: list[Record], others: list[Record]) -> str:
    """The mean over the seeds, and its standard error."""
    if [run.start for run in runs] != [other.start for other in others]:
        raise ValueError(f"{runs[0].method} and {others[0].method} began from different weights")
    gaps = [run.test - other.test for run, other in zip(runs, others, strict=True)]
    return f"{fmean(gaps):+.1f} ± {stdev(gaps) / len(gaps) ** 0.5:.1f}".replace("-", "−")


def cost(runs: list[Record]) -> float:
    """What compression is to lower: an ONNX file's milliseconds, or a packed file's megabytes."""
    return fmean(run.milliseconds if run.file == ONNX else run.bytes / 1e6 for run in runs)


def tables(everything: list[Record]) -> Iterator[str]:
    for task in PLANS:
        for file, unit in ((PACKED, "MB"), (ONNX, "ms")):
            table, last = [[task, "", "rate", "accuracy", "difference", unit, "minutes"]], None
            for (form, method), runs in (rows := chosen(everything, task, file)).items():
                is_ours = method == recipe(form)
                ours = None if is_ours else rows.get((form, recipe(form)))
                table.append(
                    [
                        form * (form != last),
                        f"torchfw: {method}" if is_ours else method,
                        f"{runs[0].rate:g}" * bool(runs[0].rate),
                        f"{fmean(run.test for run in runs):.1f}",
                        difference(runs, ours) if ours else "",
                        f"{cost(runs):.2f}",
                        f"{fmean(run.seconds for run in runs) / 60:.1f}" * (method != m.START),
                    ]
                )
                last = form
            if last != m.DENSE:
                yield to_markdown(table)


def panel(axes: Axes, rows: Rows, corner: str) -> None:
    """Mean accuracy, with bars of one standard deviation over the seeds."""
    for method, (label, colour, marker) in STYLES.items():
        drawn = [key for key in rows if key[1] == method]
        points = [rows[key] for key in drawn if method != m.BOTH or key[0] == m.TERNARY]
        if scores := [[run.test for run in runs] for runs in points]:
            axes.errorbar(
                [cost(runs) for runs in points],
                [fmean(seeds) for seeds in scores],
                [stdev(seeds) for seeds in scores],
                label=label,
                color=colour,
                marker=marker,
                elinewidth=0.8,
                linestyle="-" if points[1:] else "",
                markersize=11 if method == m.LONGER else 6,
            )
    axes.legend(fontsize="small", loc=corner, framealpha=1)
    axes.set_xlim(left=0)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def draw(everything: list[Record], tasks: list[str], path: Path) -> None:
    figure = Figure(figsize=(9.6, 3.5 * len(tasks)), layout="constrained")
    grid = figure.subplots(len(tasks), 2, squeeze=False, sharey="row")
    for task, (small, fast) in zip(tasks, grid, strict=True):
        panel(small, chosen(everything, task, PACKED), "lower right")
        panel(fast, chosen(everything, task, ONNX), "upper left")
        small.set(xlabel="8-bit file, MB", ylabel="test accuracy, %")
        fast.set(xlabel="8-bit ONNX file on one image, ms")
        small.set_title(f"{task}: small", fontsize="medium")
        fast.set_title(f"{task}: fast", fontsize="medium")
    figure.savefig(path, dpi=100)


def main(images: Path = IMAGES) -> None:
    everything, (first, *others) = records.read(), PLANS
    print(*tables(everything), sep="\n")
    draw(everything, [first], images / "photos.png")
    if others:
        draw(everything, others, images / "pretrained.png")


if __name__ == "__main__":
    main()
