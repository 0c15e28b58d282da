"""The package's names load lazily, and a type checker knows exactly which there are."""

import ast
import subprocess
import sys
from pathlib import Path

import torchfw


def test_type_checkers_see_every_name_and_no_catch_all():
    body = ast.parse(Path(torchfw.__file__).read_text()).body
    blocks = {ast.unparse(node.test): node.body for node in body if isinstance(node, ast.If)}
    imported = {alias.name for node in blocks["TYPE_CHECKING"] for alias in node.names}
    assert imported == set(torchfw.__all__)
    assert [node.name for node in blocks["not TYPE_CHECKING"]] == ["__getattr__"]
    assert all(getattr(torchfw, name).__name__ == name for name in torchfw.__all__)
    assert not hasattr(torchfw, "SWF")


def test_importing_the_package_loads_no_torch():
    code = "import sys, torchfw, torchfw.cli; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
