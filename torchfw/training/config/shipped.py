"""The configs that come with torchfw."""

from pathlib import Path


def shipped_configs() -> dict[str, Path]:
    """Their files, by name."""
    package = Path(__file__).parents[2]
    # A wheel holds the configs inside the package, and a checkout beside it.
    folder = package if (package / "configs").is_dir() else package.parent
    return {file.stem: file for file in sorted(folder.glob("configs/*.yaml"))}
