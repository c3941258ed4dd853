"""Installed away from the checkout, the package is whole and solves a problem."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOLVE = """
import pathlib, sys
import fastfb_jax as fb
home = pathlib.Path(fb.__file__).parent
assert home.parent == pathlib.Path(sys.argv[1]) and (home / "py.typed").exists()
assert abs(fb.solve(fb.QP([[2]], [-3]), polish=False).x[0] - 1.5) < 1e-4
"""


def run(*command, **options):
    subprocess.run([str(part) for part in command], check=True, **options)


def wheel(folder):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT)
    return next(folder.glob("*.whl"))


def git_url(folder):
    if not shutil.which("git") or not (ROOT / ".git").exists():
        pytest.skip("this copy is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_an_installed_copy_solves(source, tmp_path):
    target = tmp_path / "installed"
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    run(sys.executable, "-m", "pip", "install", "--quiet", *offline, "--target", target, source(tmp_path))
    run(sys.executable, "-c", SOLVE, target, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(target)})
