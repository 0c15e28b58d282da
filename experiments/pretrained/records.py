"""The finished runs, one to a line of results.csv."""

import csv
from dataclasses import astuple, dataclass, fields
from pathlib import Path

from filelock import FileLock
from pydantic import TypeAdapter

from torchfw.training.storage.disk import write_file
from torchfw.training.tables import to_csv

RESULTS = Path(__file__).resolve().parent / "results.csv"
PACKED, ONNX = "safetensors", "onnx"


@dataclass
class Record:
    """Accuracies are in per cent. `test` is that of the 8-bit file, whose size is `bytes`."""

    task: str
    form: str
    method: str
    rate: float
    seed: int
    file: str
    start: str  # A digest of the dense weights, which paired runs must share
    validation: float
    validation_loss: float
    test: float
    bytes: int
    seconds: float
    milliseconds: float | None = None  # of the ONNX file, on one image


def read() -> list[Record]:
    lines = RESULTS.read_text("utf-8").splitlines() if RESULTS.exists() else []
    rows = [{key: text or None for key, text in row.items()} for row in csv.DictReader(lines)]
    return TypeAdapter(list[Record]).validate_python(rows)


def add(records: list[Record], runs: Path) -> None:
    """A record replaces an earlier one of the same run and file."""
    with FileLock(runs / "results.lock"):
        lines = {(r.task, r.form, r.method, r.rate, r.seed, r.file): r for r in read() + records}
        table = [[field.name for field in fields(Record)], *sorted(map(astuple, lines.values()))]
        write_file(RESULTS, to_csv(table).replace("\r\n", "\n").encode())


def best(trials: list[Record]) -> Record:
    return max(trials, key=lambda trial: (trial.validation, -trial.validation_loss))
