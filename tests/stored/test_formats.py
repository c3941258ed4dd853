"""Each release's programs still run, and what it stored still opens. `write.py` made the archives."""

import ast
import pickle
import re
import zipfile
from pathlib import Path

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from numpy.testing import assert_allclose

import fastfb_jax as fb
from tests.stored.write import PROBLEMS, QP, RUNS, STEPS, C
from tests.test_docs import EXAMPLES, run_blocks
from tests.test_structure import describe

# Format 1 is commit fe63308, and format 2 is commit 52972db.
ARCHIVES = {name: zipfile.Path(Path(__file__).with_name(f"{name}.zip")) for name in ("format1", "format2")}
PROGRAMS = {
    (name, page.name): page.read_text(encoding="utf-8")
    for name, archive in ARCHIVES.items()
    for page in (archive / "programs").iterdir()
}
SIGNATURES = sorted(
    {
        line
        for a in ARCHIVES.values()
        for line in (a / "public_api.txt").read_text(encoding="utf-8").splitlines()
    }
)
# The projection of C onto Σx = 1 and x₀ ≤ 2.
QP_SOLUTION = [2, -1.75, 0.75]


@pytest.fixture(scope="module", params=ARCHIVES)
def archive(request):
    return ARCHIVES[request.param]


@pytest.fixture(scope="module")
def folder(archive, tmp_path_factory):
    archive.root.extractall(path := tmp_path_factory.mktemp("stored"))
    return path


def unpickled(archive):
    return pickle.loads((archive / "objects.pickle").read_bytes())


@pytest.fixture(scope="module")
def stored(archive):
    return unpickled(archive)


def runs_elsewhere(name, page):
    """Whether the page begins with the same program in a later format, or in `test_docs.py`."""
    later = [PROGRAMS.get((other, page), "") for other in ARCHIVES if other > name]
    return any(code.startswith(PROGRAMS[name, page]) for code in [*later, "".join(EXAMPLES.get(page, []))])


@pytest.mark.parametrize(("name", "page"), [key for key in PROGRAMS if not runs_elsewhere(*key)])
def test_a_documented_program_runs(name, page, tmp_path, monkeypatch):
    run_blocks(page, [PROGRAMS[name, page]], tmp_path, monkeypatch)


@pytest.mark.parametrize("line", SIGNATURES)
def test_a_signature_has_only_gained_keywords_with_defaults(line):
    now = describe(re.match(r"\w+", line)[0])
    if now != line:
        assert now.startswith(line.removesuffix(")"))
        old, new = (ast.parse(f"def {text}: pass").body[0].args for text in (line, now))
        assert len(new.args) == len(old.args) and None not in new.kw_defaults[len(old.kw_defaults) :]


def test_pickled_names_and_small_objects(stored):
    assert stored["exports"] == [getattr(fb, name) for name in stored["names"]]
    assert [type(method).__name__ for method in stored["methods"]] == ["FastKM", "Halpern", "CRIFBA", "Tseng"]
    assert isinstance(stored["error"], fb.SolverError)
    chex.assert_trees_all_equal(stored["optimiser"], fb.optax_fastfb(0.1).init(jnp.asarray(C)))
    chex.assert_trees_all_close(stored["blocks"].prox({"a": 3.0, "b": 3.0}, 1.0), {"a": 1.0, "b": 2.0})
    assert_allclose(fb.solve(stored["sparse"]).x, np.maximum(-C, 0), atol=1e-8)
    assert_allclose(fb.solve(stored["callable"]).x, 2 * C[[1, 2, 0]] / np.linalg.norm(C), atol=1e-7)
    x = cp.Variable()
    for solver in (stored["solver"], pickle.loads(pickle.dumps(stored["solver"]))):
        assert isinstance(solver, fb.CvxpySolver)
        assert_allclose(cp.Problem(cp.Minimize(x), [x >= 2]).solve(solver=solver), 2)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_pickled_problem_solves_with_its_pickled_preparation(stored, name):
    problem, prepared, solution = stored["solves"][name]
    again = fb.solve(problem, prepared=prepared)
    assert solution.success and again.success
    chex.assert_trees_all_close((again.x, again.dual), (solution.x, solution.dual), atol=1e-7)


@pytest.mark.parametrize(
    ("kind", "name"),
    [("newer", name) for name in ("elastic", "complex", "banded", "cone")]
    + [("float32", "qp"), ("float32", "lp")],
)
def test_the_second_release_s_own_kinds_solve_with_their_pickled_preparations(kind, name):
    with jax.enable_x64(kind != "float32"):
        problem, prepared, solution = unpickled(ARCHIVES["format2"])[f"{kind} solves"][name]
        again = fb.solve(problem, prepared=prepared)
    assert solution.success and again.success
    chex.assert_trees_all_close(again.x, solution.x, atol=1e-6)


def test_a_preparation_from_before_quadratics_were_moved_still_fits():
    """It holds the terms as they were written, and has neither of the fields that say so."""
    problem = fb.Composite(fb.LeastSquares(2 * np.eye(3), np.array([4.0, 0.2, -2])), A=np.eye(3), g=fb.L1())
    prepared = fb.prepare(problem, splitting=fb.ADMM())
    del vars(prepared)["asked"], vars(prepared)["rewrites"]
    solution = fb.solve(problem, prepared=pickle.loads(pickle.dumps(prepared)))
    assert_allclose(solution.x, [1.75, 0, -0.75], atol=1e-7)


@pytest.mark.parametrize("name", RUNS)
def test_a_pickled_split_and_state_go_on_where_they_stopped(stored, name):
    method, snapshot, trace, later = stored["runs"][name]
    state = jax.lax.fori_loop(0, STEPS, lambda _, state: method.step(snapshot.split, state), trace.state)
    assert_allclose(snapshot.x, trace.x, atol=1e-12)
    assert_allclose(snapshot.split.primal(state.z), later, atol=1e-12)


def test_a_checkpoint_of_a_solution(folder, stored):
    with ocp.StandardCheckpointer() as checkpointer:
        solution = checkpointer.restore(folder / "solution", jax.eval_shape(fb.solve, QP))
    chex.assert_trees_all_equal(solution, stored["solves"]["qp"][2])
    assert_allclose(fb.solve(QP, warm_start=solution).x, QP_SOLUTION, atol=1e-8)


@pytest.mark.parametrize("name", ["primal-dual", "admm"])
def test_a_checkpoint_of_a_state(folder, stored, name):
    problem, method, splitting = RUNS[name]
    split, z = fb.split(problem, method=method, splitting=splitting)
    with ocp.StandardCheckpointer() as checkpointer:
        state = checkpointer.restore(folder / f"state-{name}", jax.eval_shape(method.init, split, z))
    state = jax.lax.fori_loop(0, STEPS, lambda _, state: method.step(split, state), state)
    assert_allclose(split.primal(state.z), stored["runs"][name][3], atol=1e-12)


def test_an_exported_solver_takes_and_returns_today_s_classes(archive):
    exported = jax.export.deserialize(bytearray((archive / "solver.export").read_bytes()))
    solution = exported.call(QP, fb.solve(QP.replace(q=-QP.q)))
    assert isinstance(solution, fb.Solution) and solution.success
    assert_allclose(solution.x, QP_SOLUTION, atol=1e-8)


def test_an_export_from_before_a_static_field_was_added_takes_today_s_class(monkeypatch):
    with monkeypatch.context() as earlier:
        # The second release's Simplex had no axis, so it wrote an empty structure.
        earlier.setattr("fastfb_jax.base.struct.repr", lambda _: "()", raising=False)
        earlier.setattr("fastfb_jax.base.struct.ast.literal_eval", lambda _: (None,))
        data = jax.export.export(jax.jit(lambda f: f.project(C)))(fb.Simplex()).serialize()
    assert b"(None,)" not in data
    assert_allclose(jax.export.deserialize(data).call(fb.Simplex(2.0)), [2, 0, 0])
