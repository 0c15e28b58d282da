"""What a user's type checker makes of the public names."""

import subprocess
import sys
from pathlib import Path

PROGRAM = """
import torchfw
from torchfw import SWF  # wrong
torchfw.SFW([], constraint="l2", step_rule="vertex")
torchfw.ProjectedSGD([], constraint={"type": "l1"}, on_nonfinite="raise")
torchfw.L2Ball(scope="row")
torchfw.L2Ball(scope="rows")  # wrong
torchfw.SFW([], step_rule="traking")  # wrong
torchfw.SFW([], on_infeasible="skip")  # wrong
"""


def test_mypy_accepts_what_runs_and_rejects_what_does_not(tmp_path):
    # Without reading torch, which would take a minute.
    (tmp_path / "mypy.ini").write_text(
        f"[mypy]\nmypy_path = {Path(__file__).parents[1]}\nno_site_packages = True\n"
        "ignore_missing_imports = True\nfollow_imports = silent\n"
    )
    (tmp_path / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", "program.py"]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    refused = [int(line.split(":")[1]) for line in output.splitlines() if ": error:" in line]
    wrong = [i for i, line in enumerate(PROGRAM.split("\n"), 1) if "wrong" in line]
    assert refused == wrong, output
