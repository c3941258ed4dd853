"""The package's layers, and the names that it promises to keep."""

import ast
import dataclasses
import enum
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import fastfb_jax as fb

pytestmark = pytest.mark.quick

PACKAGE = Path(fb.__file__).parent
LAYERS = [
    {"base", "compat"},
    {"linalg"},
    {"functions"},
    {"problems"},
    {"splittings"},
    {"methods"},
    {"engine"},
    {"autodiff", "tracing"},
    {"diagnostics"},
    {"api"},
    {"interop"},
    {"__init__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
CORE = {"fastfb_jax", "jax", "numpy", "scipy", *sys.stdlib_module_names}


def imports():
    """(the importing layer, the imported module's dotted parts) for every import statement."""
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((layer, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((layer, [*node.module.split("."), alias.name]) for alias in node.names)


def test_imports_only_go_down():
    ours = [(layer, parts[1]) for layer, parts in imports() if parts[0] == "fastfb_jax"]
    assert ours
    assert [(layer, target) for layer, target in ours if HEIGHT[target] > HEIGHT[layer]] == []


def test_no_modules_import_each_other_in_a_circle():
    graph = {}
    for path in PACKAGE.rglob("*.py"):
        nodes = [
            node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)
        ]
        names = {
            name
            for node in nodes
            for alias in node.names
            for name in (node.module, f"{node.module}.{alias.name}")
        }
        graph[".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)] = names
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph)


def test_only_compat_uses_the_internals_of_jax():
    internals = re.compile(r"jax\.(core|extend|interpreters|api_util|experimental\.xla_metadata)")
    users = {path.parent.name for path in PACKAGE.rglob("*.py") if internals.search(path.read_text("utf-8"))}
    assert users == {"compat"}


def test_only_interop_imports_other_packages():
    assert {layer for layer, parts in imports() if parts[0] not in CORE} == {"interop"}


def test_nothing_private_is_imported_from_jax():
    assert [parts for _, parts in imports() if parts[:2] == ["jax", "_src"]] == []


def test_importing_loads_no_extra_and_changes_no_setting():
    script = (
        "import sys, jax; before = dict(jax.config.values); from fastfb_jax import *;"
        "assert before.items() <= dict(jax.config.values).items();"
        "assert not {'cvxpy', 'highspy', 'matplotlib', 'tqdm'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=PACKAGE.parent)


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters if p.name != "self"]))


def describe(name):
    value = getattr(fb, name)
    if isinstance(value, enum.EnumType):
        return f"{name}: " + ", ".join(f"{member.name}={member.value}" for member in value)
    if isinstance(value, type) and issubclass(value, Exception):
        return f"{name}: a {value.__base__.__name__}"
    if dataclasses.is_dataclass(value) and not dataclasses.fields(value):
        return f"{name}()"
    return name + signature(value)


def test_the_public_names_and_signatures_are_pinned():
    pinned = (Path(__file__).parent / "public_api.txt").read_text(encoding="utf-8").splitlines()
    assert [describe(name) for name in sorted(fb.__all__)] == pinned
    exposed = {name for name, value in vars(fb).items() if name[0] != "_" and not inspect.ismodule(value)}
    assert exposed == set(fb.__all__)
