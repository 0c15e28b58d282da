"""Print the tables of results.csv for docs/evidence.md, and draw its figures.

python -m experiments.pretrained.report
"""

from itertools import product
from pathlib import Path
from statistics import fmean

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.harness.charts import IMAGES, curve, finish
from experiments.harness.results import chosen_runs
from experiments.harness.scores import paired_difference
from experiments.pretrained import methods as m
from experiments.pretrained.plan import PLANS, REPEATED
from experiments.pretrained.records import ONNX, PACKED, RESULTS, Record, variant_of
from torchfw.training.tables import to_markdown

Rows = dict[tuple[str, str], list[Record]]  # By form and method, with a record for each seed
Results = dict[tuple[str, str], Rows]  # By task and kind of file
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
PANELS = {PACKED: ("small", "8-bit file, MB"), ONNX: ("fast", "8-bit ONNX file on one image, ms")}


def chosen(everything: list[Record], task: str, file: str) -> Rows:
    """Each finished method's runs at its best rate."""
    found = chosen_runs(record for record in everything if record.file == file)
    rows = {}
    for method in PLANS[task].methods():
        if runs := found.get((method.name, variant_of(task, method.form))):
            rows[method.form, method.name] = runs
    return rows


def difference(runs: list[Record], others: list[Record]) -> str:
    if [run.start for run in runs] != [other.start for other in others]:
        raise ValueError(f"{runs[0].method} and {others[0].method} began from different weights")
    return paired_difference(runs, others)


def cost(runs: list[Record]) -> float:
    """What compression is to lower: an ONNX file's milliseconds, or a packed file's megabytes."""
    return fmean(run.milliseconds if run.file == ONNX else run.bytes / 1e6 for run in runs)


def scores(rows: Rows, form: str, method: str) -> list[str]:
    """A method's accuracy and its difference from torchfw's, or blanks if it was not run."""
    runs, ours = rows.get((form, method)), rows.get((form, m.recipe(form)))
    if not runs:
        return ["", ""]
    gap = difference(runs, ours) if ours and ours is not runs else ""
    return [f"{fmean(run.test for run in runs):.1f}", gap]


def table(results: Results, task: str, file: str) -> str:
    """With columns for each task that takes this one's rates, and so has the same rows."""
    tasks = [name for name, plan in PLANS.items() if task in (name, plan.rate)]
    titles = [title for name in tasks for title in (name.partition(", ")[2], "difference")]
    unit = "ms" if file == ONNX else "MB"
    last = None
    lines = [[task.partition(", ")[0], "", "rate", unit, "minutes", *titles]]
    for (form, method), runs in results[task, file].items():
        minutes = fmean(run.seconds for run in runs) / 60
        line = [
            form if form != last else "",
            f"torchfw: {method}" if method == m.recipe(form) else method,
            f"{runs[0].rate:g}" if runs[0].rate else "",
            f"{cost(runs):.2f}",
            f"{minutes:.1f}" if method != m.START else "",
        ]
        for name in tasks:
            line += scores(results[name, file], form, method)
        lines.append(line)
        last = form
    return to_markdown(lines)


def panel(axes: Axes, rows: Rows) -> None:
    for method, (label, colour, marker) in STYLES.items():
        drawn = [key for key in rows if key[1] == method]
        if method == m.LONGER:
            drawn = drawn or [(m.DENSE, m.START)]
        points = [rows[key] for key in drawn if method != m.BOTH or key[0] == m.TERNARY]
        if points:
            curve(
                axes,
                [cost(runs) for runs in points],
                points,
                label=label,
                color=colour,
                marker=marker,
                linewidth=1.5,
                linestyle="-" if len(points) > 1 else "",
                markersize=11 if method == m.LONGER else 6,
            )
    axes.legend(fontsize="small", loc="lower right", framealpha=1)
    axes.set_xlim(left=0)


def draw(results: Results, shown: list[tuple[str, str]], path: Path) -> None:
    figure = Figure(figsize=(4.8 * len(shown), 3.5), layout="constrained")
    (panels,) = figure.subplots(1, len(shown), squeeze=False, sharey=True)
    for axes, (task, file) in zip(panels, shown, strict=True):
        goal, label = PANELS[file]
        panel(axes, results[task, file])
        axes.set_xlabel(label)
        finish(axes, f"{task}: {goal}")
    panels[0].set_ylabel("test accuracy, %")
    figure.savefig(path, dpi=100)


def main(images: Path = IMAGES) -> None:
    everything = RESULTS.read()
    results = {key: chosen(everything, *key) for key in product(PLANS, (PACKED, ONNX))}
    shown = [key for key, rows in results.items() if any(form != m.DENSE for form, _ in rows)]
    for task, file in shown:
        if not isinstance(PLANS[task].rate, str):  # One that borrows its rates has only columns.
            print(table(results, task, file))
    draw(results, [key for key in shown if key[0] == REPEATED], images / "photos.png")
    draw(results, [key for key in shown if "CIFAR-10" in key[0]], images / "pretrained.png")


if __name__ == "__main__":
    main()
