"""A study's results as tables and as a figure."""

from functools import partial
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from protocol import DENSE_SGD, Study

from torchfw.training.studies.labels import labels
from torchfw.training.studies.results import Run, Setting, Spread

Table = list[list[str]]
_COLOURS = {
    DENSE_SGD: "black",
    "SGD": "0.6",
    "SGD + ℓ1 penalty": "tab:orange",
    "SFW k-support": "tab:green",
}


def test_scores(study: Study, setting: Setting) -> list[Spread]:
    """The dense model's accuracy, then that at each level."""
    pruned = [
        partial(Run.pruned_accuracy, method=study.pruning, sparsity=level, split="test")
        for level in study.levels
    ]
    return list(map(setting.spread, [lambda run: run.summary["test_accuracy"], *pruned]))


def results_table(study: Study, settings: list[Setting]) -> Table:
    heading = [
        "method",
        "dense" if study.levels else "accuracy",
        *(f"{level:.0%}" for level in study.levels),
    ]
    return [heading, *([s.label, *(x.show() for x in test_scores(study, s))] for s in settings)]


def trials_table(study: Study, tuned: dict[str, list[Run]]) -> Table:
    """Every tuning trial, with the validation accuracy by which it was judged."""
    table = [["method", "trial", "validation accuracy", "chosen"]]
    for method, runs in tuned.items():
        best = max(runs, key=study.score)
        for run, label in zip(runs, labels([run.config for run in runs]), strict=True):
            score = f"{100 * study.score(run):.2f}"
            table.append([method, label, score, "yes" if run is best else ""])
    return table


def draw_sparsity(study: Study, models: dict[str, list[Setting]], path: Path) -> None:
    figure = Figure(figsize=(4.6 * len(models), 3.6), layout="constrained")
    left = [1, *(1 - level for level in study.levels)]
    handles = {}
    panels = figure.subplots(1, len(models), squeeze=False, sharey=True).flat
    for axes, (model, settings) in zip(panels, models.items(), strict=True):
        for setting in settings:
            scores = test_scores(study, setting)
            handles[setting.label] = axes.errorbar(
                left,
                [100 * score.mean for score in scores],
                [100 * score.std for score in scores],
                color=_COLOURS.get(setting.label, "tab:blue"),
                marker=".",
                capsize=2,
            )
        # By the logarithm of what is left, so that 98% and 99% lie as far apart as 0 and 50%.
        axes.set(xscale="log", title=model.upper(), xlabel="weights removed, with no retraining")
        axes.invert_xaxis()
        axes.set_xticks(left, [f"{1 - share:.0%}" for share in left])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.set_ylim(80, 93)  # The contest is in the top few points; a collapse leaves the frame.
        axes.grid(alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("Fashion-MNIST test accuracy, %")
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=110)
