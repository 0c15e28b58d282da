"""`torchfw sweep`: train a grid of settings and seeds, and select on validation accuracy."""

from contextlib import closing
from pathlib import Path
from typing import Any

from tqdm import tqdm

from torchfw.training.config import legacy
from torchfw.training.config.document import read_document
from torchfw.training.config.schema import Config, require_same
from torchfw.training.errors import Interrupted, UserError
from torchfw.training.run import storage
from torchfw.training.run.command import RUNS, on_stop_signal
from torchfw.training.run.logs import EVENTS, Events, hyperparameter_columns
from torchfw.training.studies.grid import Trial, plan
from torchfw.training.studies.results import Spread, differing_keys, labels
from torchfw.training.studies.tables import to_text
from torchfw.training.studies.workers import run_trials

MANIFEST, BEST = "sweep.json", "best.yaml"


def sweep_command(
    source: str, overrides: list[str], out: Path | None = None, jobs: int | None = None
) -> None:
    document = read_document(source, overrides)
    folder = out or RUNS / Path(source).stem
    if (folder / MANIFEST).exists() and _started_with(folder)[legacy.KEY]:
        legacy.assume_legacy(document)
    base, trials = plan(document)
    configs = {trial.setting: trial.config for trial in reversed(trials)}
    names = dict(zip(configs, labels(list(configs.values())), strict=True))
    with storage.claim(folder):
        _open(folder, base, trials)
        failures = _train(folder, trials, names, jobs)
        ranking = _rank(folder, trials, names)
        # A setting that failed on some seeds must not win on its lucky ones.
        best = next((row for row in ranking if row["complete"]), None)
        record = {"best": best and best["folder"], "ranking": ranking, "failures": failures}
        storage.write_json(folder / MANIFEST, {"base": _fixed(base)} | record)
        if best is None:
            (folder / BEST).unlink(missing_ok=True)
            why = "see the failures above" if failures else "the runs have no validation images"
            raise UserError(f"no setting has a validation accuracy for all its seeds; {why}")
        storage.write_file(folder / BEST, configs[best["folder"]].to_yaml())

    table = [["setting", "seeds", "validation accuracy, %"]]
    for row in ranking:
        accuracy = Spread(row["val_accuracy"], row["val_accuracy_std"])
        table.append([row["label"], str(row["seeds"]), accuracy.show()])
    print(f"\n{to_text(table)}\n")
    if failures:
        print(f"{len(failures)} of {len(trials)} trials failed; the same command tries them again.")
    print(f"Best: {best['label']}, saved as {folder / BEST}. To see more:")
    print(f"  torchfw report {storage.shell_word(folder)}")
    print(f"  tensorboard --logdir {storage.shell_word(folder)}")


def _fixed(base: Config) -> dict[str, Any]:
    """What must stay the same for as long as a sweep folder is in use."""
    return base.recipe() | {legacy.KEY: base.data.legacy}


def _started_with(folder: Path) -> dict[str, Any]:
    return legacy.with_legacy_key(storage.read_json(folder / MANIFEST, "base")["base"])


def _open(folder: Path, base: Config, trials: list[Trial]) -> None:
    """Start or take up a sweep folder. The grid and the seeds may change, and nothing else."""
    if storage.is_unused(folder):
        storage.write_json(folder / MANIFEST, {"base": _fixed(base)})
    elif not (folder / MANIFEST).exists():
        raise UserError(f"{folder} is not empty, and is not a sweep; choose another --out")
    require_same(_started_with(folder), _fixed(base), folder)
    for stale in list(folder.glob(EVENTS)):
        stale.unlink()
    events = Events(folder)
    events.add(hyperparameter_columns(first=differing_keys([trial.config for trial in trials])))
    events.flush()


def _train(
    folder: Path, trials: list[Trial], names: dict[str, str], jobs: int | None
) -> dict[str, str]:
    """Run the trials that have not finished, and return the reason for each failure."""
    todo = [trial for trial in trials if not (folder / trial.path / storage.SUMMARY).exists()]
    total, done = len(trials), len(trials) - len(todo)
    print(
        f"{total} trials of {len(names)} settings in {folder}; {done} already finished", flush=True
    )
    failures = {}
    with (
        on_stop_signal(_stop),
        tqdm(total=total, initial=done, unit="trial", leave=False, disable=None) as bar,
        closing(run_trials(folder, todo, jobs)) as ended,
    ):
        for count, (trial, failure) in enumerate(ended, start=done + 1):
            if failure:
                failures[trial.path.as_posix()] = failure
                outcome = f"failed: {failure}"
            else:
                accuracy = _val_accuracy(folder, trial)
                outcome = "finished" if accuracy is None else f"val {accuracy:.2%}"
            bar.update()
            with tqdm.external_write_mode():
                name = f"{names[trial.setting]} seed={trial.config.seed}"
                print(f"{count:>{len(str(total))}}/{total}  {name}  {outcome}", flush=True)
    return failures


def _stop(signal: int) -> None:
    raise Interrupted(signal, "Stopped, with the trials saved. To go on, repeat the command.")


def _val_accuracy(folder: Path, trial: Trial) -> float | None:
    path = folder / trial.path / storage.SUMMARY
    return storage.read_json(path, "val_accuracy")["val_accuracy"] if path.exists() else None


def _rank(folder: Path, trials: list[Trial], names: dict[str, str]) -> list[dict[str, Any]]:
    scores: dict[str, list[float | None]] = {}
    for trial in trials:
        scores.setdefault(trial.setting, []).append(_val_accuracy(folder, trial))
    ranking: list[dict[str, Any]] = [
        {
            "label": names[setting],
            "folder": setting,
            "val_accuracy": spread.mean,
            "val_accuracy_std": spread.std,
            "seeds": len(values) - values.count(None),
            "complete": None not in values,
        }
        for setting, values in scores.items()
        if (spread := Spread.of(values))
    ]
    return sorted(ranking, key=lambda row: (not row["complete"], -row["val_accuracy"]))
