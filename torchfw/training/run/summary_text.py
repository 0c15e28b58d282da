"""A run's summary in plain words. What an older summary does not record goes unsaid."""

from collections.abc import Iterator
from statistics import median
from typing import Any

from torchfw.training.config.schema import Config
from torchfw.training.config.sections.optimizer import LAYERWISE
from torchfw.training.data.splits import Data
from torchfw.training.run.boundary import WITHOUT_NORM
from torchfw.training.run.diagnosis import BINDING, NEAR, Summary, diagnose
from torchfw.training.run.gap_meter import is_exact
from torchfw.training.scores import show_accuracy


def closing_lines(summary: Summary, config: Config, data: Data) -> Iterator[str]:
    yield from _scores(summary, config)
    if summary.get("weights"):
        yield _weights(summary)
    if config.optimizer.name == LAYERWISE:
        yield _layer_balls(summary["sets"])
    else:
        yield from map(_set, summary.get("sets", []))
    if summary.get("exact_gap") is not None:
        yield _gap(summary, config)
    if diagnosis := diagnose(summary, config, data):
        yield diagnosis


def _scores(summary: Summary, config: Config) -> Iterator[str]:
    train, took = config.train, f"after {summary['seconds']:.1f} s of training"
    if summary["test_accuracy"] is None:
        yield f"Finished {took}. Every image was trained on, so none is left to score the model."
    else:
        yield f"Test accuracy {_accuracy(summary, 'test')}, {took}"
    if summary.get("val_images"):
        yield f"Validation accuracy {_accuracy(summary, 'val')}"
    if summary["epochs"] < train.epochs:
        yield (
            f"Stopped after epoch {summary['epochs']} of {train.epochs}: validation was no better "
            f"for {train.patience} in a row."
        )
    if train.ema or train.keep_best:
        kind = "the average of the weights" if train.ema else "the weights"
        when = "at the end"
        if train.keep_best:
            when = f"after epoch {summary['kept_epoch']}, the best by validation"
        yield f"Saved and scored: {kind} {when}."


def _accuracy(summary: Summary, split: str) -> str:
    accuracy, images = summary[f"{split}_accuracy"], summary.get(f"{split}_images")
    return show_accuracy(accuracy, images, summary.get(f"{split}_top5_accuracy"))


def figure(value: float) -> str:
    """Three digits, and no exponent for thousands."""
    return f"{value:,.0f}" if 999 < abs(value) < 1e7 else f"{value:.3g}"


def _weights(summary: Summary) -> str:
    zeros, small, layers = (summary[key] for key in ("zero_share", "near_zero_share", "layers"))
    text = f"Weights: {zeros:.1%} of {summary['weights']:,} are exactly zero"
    if small > zeros + 0.05:
        text += f", and {small - zeros:.1%} more are under a thousandth of their layer's largest"
    text += "."
    for kind, values in (("ternary", "-a, 0 or +a"), ("binary", "-a or +a")):
        if count := summary[f"{kind}_layers"]:
            if count == layers:
                which = "Every layer is"
            else:
                which = f"{count} of {layers} layers {'is' if count == 1 else 'are'}"
            text += f" {which} {kind}: each weight is {values}, with one a for the layer."
    is_structured = zeros >= 0.1 or summary["ternary_layers"] or summary["binary_layers"]
    if is_structured and _has_vertex_rule(summary):
        text += " These are the weights that were scored: nothing is left to prune or round."
    return text


def _set(entry: dict[str, Any]) -> str:
    ratios = entry["norm_ratios"]
    subject = f"Set: {entry['type']}, on {_some(entry['tensors'])},"
    if not ratios:
        return f"{subject} has no norm to tell how near its boundary the weights came."
    peak, end = (max(ratio[key] for ratio in ratios.values()) for key in ("peak", "end"))
    if binding := [name for name, ratio in ratios.items() if ratio["end"] >= BINDING]:
        which = "all of them" if len(binding) == len(ratios) > 1 else _some(binding)
        return f"{subject} was binding: {which} ended at its boundary."
    whole = "the way from its centre" if entry["type"] in WITHOUT_NORM else "the radius"
    used = f"at most {100 * peak:.3g}% of {whole}"
    if entry["type"] == "simplex":
        return f"{subject} fixed the weights' sum; none of them ended near zero ({used})."
    if entry["step_rule"] == "vertex" and peak < BINDING:
        return f"{subject} gave the weights their form. As intended, it did not limit their size."
    if peak < NEAR:
        return f"{subject} was not binding: the weights never came near its boundary ({used})."
    verdict = "was binding for a time" if peak >= BINDING else "came close to binding"
    return f"{subject} {verdict}: the weights were {used}, and {end:.0%} at the end."


def _layer_balls(sets: list[dict[str, Any]]) -> str:
    ends = {name: r["end"] for entry in sets for name, r in entry["norm_ratios"].items()}
    fullest = max(ends, key=lambda name: ends[name])
    return (
        f"Sets: a ball for each of {len(ends)} tensors. The median one ended at "
        f"{median(ends.values()):.1%} of its radius, and the fullest, {fullest}, at "
        f"{ends[fullest]:.1%}."
    )


def _some(names: list[str]) -> str:
    return " and ".join(names) if len(names) < 3 else f"{names[0]} and {len(names) - 1} others"


def _gap(summary: Summary, config: Config) -> str:
    end, exact = summary["exact_gap"], is_exact(summary, config)
    images = f"{summary.get('exact_gap_samples') or 0:,} training images"
    ending = f"{figure(end)} (exact, over all {images})"
    if not exact:
        ending = f"{figure(end)} (from a sample of {images}, so probably too high)"
    low, high = summary.get("start_gap_low"), summary.get("start_gap_high")
    if low is None or high is None:
        text = f"Gap: ended at {ending}."
    else:
        if end < low:
            verb = "fell"
        elif end > high and exact:
            verb = "rose"
        else:
            verb = "went"
        start = figure(high) if low == high else f"between {figure(low)} and {figure(high)}"
        text = f"Gap: {verb} from {start} at the start to {ending}."
    sparsify = config.optimizer.sparsify if config.optimizer.name == "sfw" else None
    if sparsify and (sparsify.start_fraction or _has_vertex_rule(summary)):
        text += " The set shrank on the way, which by itself lowers the gap."
    if _has_vertex_rule(summary):
        text += " Under the vertex rule it need not reach zero."
    return text + _objective(config)


def _objective(config: Config) -> str:
    """What the gap is of, where that is not the plain loss of the model that was saved."""
    data, train, text = config.data, config.train, ""
    terms = {"label smoothing": train.label_smoothing, "class weights": train.class_weights}
    named = " and ".join(name for name, is_on in terms.items() if is_on)
    is_augmented = data.resized_crop or data.trivial_augment or data.mixup or data.cutmix
    if named or is_augmented:
        text += f" It is of the loss{f' with {named}' if named else ''}, on unaugmented images."
    if train.ema or train.keep_best:
        text += " It is measured at the last step's weights."
    return text


def _has_vertex_rule(summary: Summary) -> bool:
    return any(entry["step_rule"] == "vertex" for entry in summary.get("sets", []))
