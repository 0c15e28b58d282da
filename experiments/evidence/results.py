"""A study's runs as a CSV file, from which its tables and figures are made."""

import csv
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from statistics import fmean, stdev

from torchfw.training.tables import to_csv


@dataclass
class Record:
    """One run. Accuracies are in per cent, and a trial that was not chosen has no test score."""

    method: str
    variant: str
    settings: dict[str, float]
    seed: int
    validation: float
    test: float | None = None
    bytes: int | None = None


@dataclass
class Result:
    """A row's chosen settings, with their test accuracy and file size over the seeds."""

    settings: dict[str, float]
    mean: float
    std: float
    kilobytes: float

    def __str__(self) -> str:
        return f"{self.mean:.1f} ± {self.std:.1f}"


Results = dict[tuple[str, str], Result]  # By method and variant
Table = list[list[str]]


def write(records: list[Record], path: Path) -> None:
    table: list[list] = [[field.name for field in fields(Record)]]
    for method, variant, settings, *numbers in map(astuple, records):
        text = " ".join(f"{key}={value:g}" for key, value in settings.items())
        table.append([method, variant, text, *numbers])
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(to_csv(table).replace("\r\n", "\n"), "utf-8")


def read(path: Path) -> list[Record]:
    _, *lines = csv.reader(path.read_text("utf-8").splitlines())
    return [
        Record(
            method,
            variant,
            {key: float(value) for key, value in (pair.split("=") for pair in settings.split())},
            int(seed),
            float(validation),
            float(test) if test else None,
            int(size) if size else None,
        )
        for method, variant, settings, seed, validation, test, size in lines
    ]


def summarise(records: list[Record]) -> Results:
    seeds: dict[tuple[str, str], list[Record]] = {}
    for record in records:
        if record.test is not None:
            seeds.setdefault((record.method, record.variant), []).append(record)
    results = {}
    for key, runs in seeds.items():
        scores, size = [run.test for run in runs], fmean(run.bytes or 0 for run in runs)
        results[key] = Result(runs[0].settings, fmean(scores), stdev(scores), size / 1000)
    return results
