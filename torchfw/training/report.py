"""`torchfw report`: runs averaged over seeds, as a table and as plots."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from torchfw.training.plots import draw_plots
from torchfw.training.results import Run, Setting, find_settings
from torchfw.training.storage import write_file
from torchfw.training.tables import Table, to_csv, to_markdown, to_text


@dataclass
class Column:
    title: str
    csv_name: str
    measure: Callable[[Run], float | None]
    form: str = ".2f"
    scale: float = 100


def report_command(folders: list[Path], out: Path | None = None) -> None:
    settings = find_settings(folders)
    columns = [c for c in _columns(settings) if any(s.spread(c.measure) for s in settings)]
    table = _for_reading(settings, columns)
    note = "Accuracy in per cent. Mean ± sample standard deviation over seeds."
    print(f"{to_text(table)}\n\n{note}")

    out = out or folders[0] / "report"
    out.mkdir(parents=True, exist_ok=True)
    files: dict[str, str | bytes] = {
        "report.md": f"{to_markdown(table)}\n{note}\n",
        "report.csv": to_csv(_for_computing(settings, columns)),
        **draw_plots(settings),
    }
    for name, content in files.items():
        write_file(out / name, content)
    print(f"Saved in {out}: {', '.join(files)}")


def _columns(settings: list[Setting]) -> list[Column]:
    columns = [
        Column("val", "val_accuracy", lambda run: run.summary.get("val_accuracy")),
        Column("test", "test_accuracy", lambda run: run.summary["test_accuracy"]),
        Column("exact gap", "exact_gap", lambda run: run.summary.get("exact_gap"), ".3g", 1),
        Column(
            "s / epoch",
            "seconds_per_epoch",
            lambda run: run.summary["seconds"] / run.summary["epochs"],
            scale=1,
        ),
    ]
    levels = {(r["method"], r["sparsity"]) for s in settings for run in s.runs for r in run.pruned}
    for split in ("val", "test"):
        for method, sparsity in sorted(levels):
            kind = "pruned" if method == "magnitude" else method
            measure = partial(Run.pruned_accuracy, method=method, sparsity=sparsity, split=split)
            title = f"{split}, {100 * sparsity:g}% {kind}"
            columns.append(Column(title, f"{split}_accuracy_{method}_{sparsity}", measure))
    return columns


def _for_reading(settings: list[Setting], columns: list[Column]) -> Table:
    table = [["setting", "seeds", *(column.title for column in columns)]]
    for setting in settings:
        row = [setting.label, str(len(setting.runs))]
        for column in columns:
            spread = setting.spread(column.measure)
            cell = spread.show(column.form, column.scale) if spread else ""
            count = sum(column.measure(run) is not None for run in setting.runs)
            row.append(f"{cell} (n={count})" if 0 < count < len(setting.runs) else cell)
        table.append(row)
    return table


def _for_computing(settings: list[Setting], columns: list[Column]) -> Table:
    names = [f"{column.csv_name}_{part}" for column in columns for part in ("mean", "std")]
    table: list[list[Any]] = [["setting", "seeds", *names]]
    for setting in settings:
        table.append([setting.label, len(setting.runs)])
        for spread in (setting.spread(column.measure) for column in columns):
            table[-1] += [spread.mean, spread.std] if spread else [None, None]
    return table
