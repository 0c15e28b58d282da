"""What the studies' figures have in common."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from results import Result


def curve(axes: Axes, x: Sequence[float], results: Sequence[Result], **style: Any) -> None:
    """Mean accuracy, with bars of one standard deviation."""
    means, spreads = [r.mean for r in results], [r.std for r in results]
    axes.errorbar(x, means, spreads, markersize=5, linewidth=1.4, elinewidth=0.8, **style)


def finish(axes: Axes, title: str, ticks: Sequence[float]) -> None:
    axes.set_xscale("log")
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_title(title, fontsize="medium")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def one_legend(figure: Figure, **options: Any) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, frameon=False, **options)
