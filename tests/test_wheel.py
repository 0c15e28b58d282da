"""The built wheel works away from the checkout."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[1]


def test_a_shipped_config_runs_from_the_wheel(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    site = tmp_path / "site"
    zipfile.ZipFile(wheel).extractall(site)
    shipped = {path.name for path in (site / "torchfw" / "configs").iterdir()}
    assert shipped == {path.name for path in (ROOT / "configs").iterdir()}

    script = f"import torchfw.cli as c; assert c.__file__.startswith({str(site)!r}); c.main()"
    arguments = ["train", "digits", "train.epochs=1", "optimizer.name=sgd", "--out", "run"]
    env = os.environ | {"PYTHONPATH": str(site)}
    subprocess.run([sys.executable, "-c", script, *arguments], cwd=tmp_path, env=env, check=True)
    assert json.loads((tmp_path / "run" / "summary.json").read_text())["epochs"] == 1
