"""The sparse and the banded factorisation, and their plans, against NumPy."""

import functools

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastfb_jax as fb
from benchmarks.structured import problems
from fastfb_jax.base import platform, settings
from fastfb_jax.engine.newton.system import analyse
from fastfb_jax.linalg.kkt.sparse import SparseLDL, plans_for
from fastfb_jax.linalg.kkt.system import KKTSystem, Weights
from fastfb_jax.linalg.operators import Sparse, SymmetricPart
from fastfb_jax.linalg.patterns import Pattern
from fastfb_jax.linalg.sparse import ordering
from fastfb_jax.linalg.sparse.band import Band
from fastfb_jax.problems.standardise import standardise

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def masks(family):
    """Where the root of P, B and K may have nonzeros. The variables and the rows are shuffled."""
    rng, n = np.random.default_rng(0), 196
    band = abs(np.subtract.outer(np.arange(n - 9), np.arange(n))) < 4
    line = np.eye(14) + np.eye(14, k=1)
    K = {
        "band": band,
        "bordered band": np.r_[band | (np.arange(n) == 5)[None], np.ones((2, n))],
        "grid": np.r_[np.kron(line, np.eye(14)), np.kron(np.eye(14), line)],
        "random": rng.random((150, n)) < 0.02,
    }[family]
    root = np.eye(n) + (family == "random") * (rng.random((n, n)) < 0.004)
    columns = rng.permutation(n)
    return (
        root != 0,
        np.eye(n)[: 50 * (family == "grid") + 1] != 0,
        (K != 0)[rng.permutation(len(K))][:, columns],
    )


def on(mask, matrix):
    rows, columns = np.nonzero(mask)
    return Sparse.on(Pattern(rows, columns, mask.shape), matrix[rows, columns])


@functools.partial(jax.jit, static_argnums=0)
def solved(where, system, weights, r, s):
    with platform.forced(where):
        solver = SparseLDL.setup(system, weights)
        return solver.solve(system, weights, solver.factor(system, weights), r, s)


@pytest.mark.parametrize("where", ["cpu", "accelerator"])
@pytest.mark.parametrize("family", ["band", "bordered band", "grid", "random"])
@given(generators)
def test_it_solves_the_kkt_system(family, where, rng):
    shapes = masks(family)
    root, B, K = (mask * rng.normal(size=mask.shape) for mask in shapes)
    P = SymmetricPart(on(shapes[0].T @ shapes[0], root.T @ root))
    system = KKTSystem(P=P, B=on(shapes[1], B), K=on(shapes[2], K))
    weights = Weights(*(10 ** rng.uniform(-2, 2, size) for size in K.shape[::-1]))
    r, s = (rng.normal(size=size) for size in K.shape[::-1])
    matrix = np.block([[root.T @ root + B.T @ B + np.diag(weights.x), K.T], [K, -np.diag(1 / weights.y)]])
    exact = np.linalg.solve(matrix, np.r_[r, s])
    assert_allclose(np.r_[solved(where, system, weights, r, s)], exact, atol=1e-8 * abs(exact).max())
    if "band" in family:
        core = plans_for(system).accelerator.core
        assert isinstance(core, Band) and ("border" in core.description) == ("bordered" in family)


@given(generators, st.integers(1, 40), st.floats(0, 0.3))
def test_the_symbolic_factor_has_the_nonzeros_of_the_numerical_one(rng, size, density):
    graph = ordering.graph_of(*np.nonzero(rng.random((size, size)) < density), size)
    order = ordering.minimum_degree(graph)
    assert sorted(order) == list(range(size))
    graph = ordering.subgraph(graph, order)
    # The off-diagonal entries all have one sign, so none cancel.
    columns, rows = np.nonzero(np.triu(np.linalg.cholesky(size * np.eye(size) - graph.toarray()).T, 1))
    fill = ordering.fill(graph, np.inf, with_rows=True)
    assert fill.rows.tolist() == rows.tolist()
    assert fill.counts.tolist() == np.bincount(columns, minlength=size).tolist()
    assert ordering.fill(graph, len(rows) - 1, with_rows=False) is None


def control_form(horizon):
    return standardise(fb.QP(**problems.control(horizon, problems.starts(1)[0])), None)[0]


def test_the_factor_grows_linearly_with_the_horizon():
    short, long = (plans_for(control_form(horizon).structure.kkt_system()) for horizon in (40, 400))
    assert isinstance(long.accelerator.core, Band)
    for before, after in zip(short, long, strict=True):
        assert after.core.size < 12 * before.core.size and after.factor_cost < 12 * before.factor_cost


def test_the_tiles_of_a_cpu_run_in_native_loops():
    """Otherwise each tile would be dispatched on its own, which is a hundred times slower."""
    system = control_form(40).structure.kkt_system()
    r, s = (np.ones(size) for size in system.K.shape[::-1])
    lowered = solved.lower("cpu", system, Weights(r, s), r, s)
    assert lowered.compile().as_text().count("xla_cpu_small_call") >= 5


def test_a_factor_that_would_fill_in_is_not_planned():
    size = 5 * settings.MAX_ORDER
    G = scipy.sparse.random_array((size, size), density=6 / size, rng=np.random.default_rng(0))
    problem = fb.QP(scipy.sparse.eye_array(size), np.ones(size), G=G, h=1.0)
    assert not analyse(standardise(problem, None)[0]).pays
    with pytest.raises(ValueError, match="GB of memory"):
        fb.solve(problem, splitting=fb.ADMM())
