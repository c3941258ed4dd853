"""Every notebook runs from top to bottom, and is stored with its output."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from tests.problems import slow

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs(path, tmp_path, monkeypatch):
    if "flax" in path.stem:
        # It reads JAX's internals, and so can lag behind the newest JAX.
        pytest.importorskip("flax.nnx", exc_type=ImportError)
    # A backend chosen for the tests would stop the kernel from drawing inline.
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=240, kernel_name="python3").execute(cwd=str(tmp_path))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_is_stored_executed_small_and_free_of_local_paths(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    assert path.stat().st_size < 500_000
    assert not re.search(
        r"[\s\"'(]/(home|root|tmp|Users|work)/|site-packages", path.read_text(encoding="utf-8")
    )
