"""The comparison's two pictures: score against time, and score against lr."""

import math
from pathlib import Path

from matplotlib.figure import Figure

from experiments.harness import charts
from experiments.harness.tables import Results
from experiments.optimizers.methods import ADAMW, DEFAULTS, MUON, SGD, TUNED
from experiments.optimizers.studies import LONG_TASKS, RATES, TASKS, WIDTHS, width_variant
from experiments.optimizers.tables import mean_curve
from torchfw.optim import layer_balls

_LINES = {
    DEFAULTS: {"label": "LayerwiseSFW, at its defaults", "color": "C3", "lw": 2.2, "zorder": 3},
    MUON: {"label": "Muon with AdamW, tuned", "color": "C2"},
    ADAMW: {"label": "AdamW, tuned", "color": "C0"},
    SGD: {"label": "SGD, tuned", "color": "C7"},
}
_COLUMNS = 4


def against_time(short: Results, long: Results, path: Path) -> None:
    panels = [
        (results, name, task)
        for results, tasks in ((short, TASKS), (long, LONG_TASKS))
        for name, task in tasks.items()
        if any((method, name) in results for method in _LINES)
    ]
    rows = math.ceil(len(panels) / _COLUMNS)
    figure = Figure(figsize=(11, 2.8 * rows), layout="constrained")
    for place, (results, name, task) in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, _COLUMNS, place)
        for method, style in _LINES.items():
            if runs := results.get((method, name)):
                _, seconds, scores = zip(*mean_curve(runs), strict=True)
                axes.plot(seconds, scores, marker="o", markevery=[-1], **style)
        axes.set_xlim(left=0)
        charts.finish(axes, f"{task.title}, {task.steps:,} steps")
    figure.supxlabel("seconds of training on one CPU core", fontsize="medium")
    figure.supylabel("validation accuracy, %", fontsize="medium")
    charts.one_legend(figure, loc="outside upper center", ncols=len(_LINES))
    figure.savefig(path, dpi=110)


def against_lr(widths: Results, path: Path) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    ours, adamw = figure.subplots(1, 2, sharey=True)
    for axes, method, title in ((ours, TUNED, "LayerwiseSFW"), (adamw, ADAMW, "AdamW")):
        rates = RATES[method]
        for width in WIDTHS:
            points = [widths[method, width_variant(width, lr)] for lr in rates]
            charts.curve(axes, rates, points, marker="o", label=f"width {width}")
        charts.log_x(axes, rates)
        axes.set_xlabel("lr")
        charts.finish(axes, title)
    ours.axvline(layer_balls.LR, color="black", linestyle=":", linewidth=1, label="the default")
    ours.set_ylabel("the MLP's test accuracy, %")
    charts.one_legend(figure, loc="outside right center")
    figure.savefig(path, dpi=110)
