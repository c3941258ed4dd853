"""The `python` blocks of each page run, in order. Those marked `py` need a process of their own."""

import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from benchmarks import publishing

ROOT = Path(__file__).parents[1]
PATHS = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RESULTS = sorted(ROOT.glob("docs/results/*.md"))
PAGES = {path.name: path.read_text(encoding="utf-8") for path in PATHS}


def blocks_of(page, language="python"):
    return publishing.code_blocks(PAGES[page], language)


EXAMPLES = {page: blocks_of(page) for page in PAGES}
APART = [page for page in PAGES if blocks_of(page, "py")]


def run_blocks(page, blocks, folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(blocks, start=1):
        exec(compile(block, f"{page}, block {number}", "exec"), namespace)


# The README runs in `test_as_users_run.py`.
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page == "gallery.md"))
        for page, blocks in EXAMPLES.items()
        if blocks and page not in ("README.md", *APART)
    ],
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    with jax.enable_x64("jax_enable_x64" in "".join(EXAMPLES[page])), jax.numpy_rank_promotion("allow"):
        run_blocks(page, EXAMPLES[page], tmp_path, monkeypatch)


def lacks_a_peer(block):
    peers = {"jaxopt", "qpax"} & set(re.findall(r"^import (\w+)", block, re.MULTILINE))
    return not all(map(importlib.util.find_spec, peers))


@pytest.mark.parametrize("page", APART)
def test_every_block_runs_in_a_fresh_process_with_four_devices(page, tmp_path, monkeypatch):
    script = "\n".join(block for block in blocks_of(page, "py|python") if not lacks_a_peer(block))
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "4")
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def links_of(path):
    """The file and the anchor of each."""
    targets = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text(encoding="utf-8"))
    return [((path.parent / file).resolve() if file else path, anchor) for file, anchor in targets]


def anchors_of(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("path", [*PATHS, *RESULTS], ids=lambda path: path.relative_to(ROOT).as_posix())
def test_a_page_is_whole_on_github(path):
    text = path.read_text(encoding="utf-8")
    assert not re.search(r"--8 ?<", text)
    assert not re.search(r"<!-- table: \w+ -->\s*<!--", text)
    for file, anchor in links_of(path):
        assert file.exists()
        assert not anchor or anchor in anchors_of(file)


def test_on_github_each_page_of_results_has_its_heading_and_is_linked():
    assert {path.stem for path in RESULTS} == set(publishing.PAGES)
    linked = {file for path in PATHS for file, _ in links_of(path)}
    for path in RESULTS:
        assert path.resolve() in linked
        assert path.read_text(encoding="utf-8").startswith(publishing.heading(path.stem))


def test_a_table_is_published_in_its_own_file_or_between_its_comments(tmp_path, monkeypatch):
    monkeypatch.setattr(publishing, "MANUAL", tmp_path)
    machine = dict.fromkeys(("date", "device", "cpu", "system"), "a") | {"cores": 2, "versions": {"jax": "1"}}
    page, around = tmp_path / "page.md", "before\n<!-- table: inline -->\n{}<!-- end of table -->\nafter\n"
    page.write_text(around.format("old\n"))
    for name in ("games", "inline"):
        publishing.publish(name, "new\n", {name: machine})
    body = "\nnew\n\nMachine: a, 2 cores, a, JAX device `a`, on a.\nVersions: jax 1.\n"
    assert (tmp_path / "results/games.md").read_text() == publishing.heading("games") + body
    assert page.read_text() == around.format(f"{body}\n")
    with pytest.raises(LookupError, match="has a place"):
        publishing.publish("unknown", "new")
