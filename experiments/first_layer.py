"""Draw the first-layer weights that the MLP learns on Fashion-MNIST under each set.

    python experiments/first_layer.py --root data

A row of the picture is one run of three epochs, and a tile is one neuron's 784 weights. The
weights start at a tenth of their usual size, so that what was learnt is not buried in noise.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from torchfw.training.config.schema import load_config
from torchfw.training.run.trainer import Trainer
from torchfw.training.world import World

# The set of the first layer. The other tensors are free, so that only it differs between rows.
SETS = {
    "none (SGD)": "null",
    "ℓ2": "{type: l2}",
    "ℓ∞": "{type: linf}",
    "ℓ1, by row": "{type: l1, scope: row}",
    "K-sparse, 1%": "{type: k_sparse, fraction: 0.01}",
    "k-support, 1%": "{type: k_support, fraction: 0.01}",
    "group k-support, 3%": "{type: group_k_support, fraction: 0.03}",
    "spectral": "{type: spectral}",
    "nuclear": "{type: nuclear, scale: 30}",
}
RANKS = (1, 2, 3, 4, 6, 8, 16, 32, 64, 128, 256)
IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"


def first_layer(constraint: str, overrides: list[str]) -> Tensor:
    """The trained neurons as images, longest first."""
    settings = [
        "model={name: mlp, init_scale: 0.1}",
        "train={epochs: 3, gap_samples: 0, log_every: 1000}",
        "optimizer={lr: 0.03, constraint: null}",
        f"optimizer.groups=[{{match: fc1.weight, constraint: {constraint}}}]",
    ]
    config = load_config("fashion_cnn_l2", [*settings, *overrides])
    trainer = Trainer(config, World(torch.device("cpu")))
    for _ in trainer.steps():
        pass
    weight = trainer.model.get_parameter("fc1.weight").detach()
    return weight[weight.norm(dim=1).argsort(descending=True)].view(-1, *trainer.data.shape[1:])


def draw(layers: dict[str, Tensor], path: Path) -> None:
    figure = Figure(figsize=(8.4, 0.62 * len(layers) + 0.6), layout="constrained")
    figure.get_layout_engine().set(w_pad=0.01, h_pad=0.01, wspace=0, hspace=0)
    grid = figure.subplots(len(layers), len(RANKS), squeeze=False)
    for row, (name, neurons) in zip(grid, layers.items(), strict=True):
        shown = neurons[[rank - 1 for rank in RANKS]]
        limit = float(shown.abs().quantile(0.998))
        for axes, neuron in zip(row, shown, strict=True):
            axes.imshow(
                neuron.numpy(), cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest"
            )
            axes.set(xticks=[], yticks=[])
            axes.spines[:].set_color("0.8")
        row[0].set_ylabel(name, rotation=0, ha="right", va="center")
    for axes, rank in zip(grid[0], RANKS, strict=True):
        axes.set_title(str(rank), fontsize=9)
    figure.suptitle(
        "Neurons by rank of length. Red is positive; each row has its own scale.", size=10
    )
    figure.savefig(path, dpi=100)
    Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)  # A third of the size


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--root", default="data", help="where Fashion-MNIST is, or should go")
    parser.add_argument("--out", type=Path, default=IMAGES)
    args = parser.parse_args()
    layers = {name: first_layer(plain, [f"data.root={args.root}"]) for name, plain in SETS.items()}
    args.out.mkdir(parents=True, exist_ok=True)
    draw(layers, args.out / "first_layer.png")


if __name__ == "__main__":
    main()
