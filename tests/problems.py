"""Seeded problems, and their answers from independent solvers."""

import os
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import fastfb_jax as fb

slow = pytest.mark.slow


def data_folder(name):
    """A folder of public problems; the test is skipped where they are not installed."""
    if "FASTFB_DATA" not in os.environ:
        pytest.skip("FASTFB_DATA is not set; docs/benchmarks.md says where the public problems can be had")
    return Path(os.environ["FASTFB_DATA"]) / name


def paper_data(m, p, n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(m, n)), rng.normal(size=m), rng.normal(size=(p, n)), rng.normal(size=p)


def paper_problem(A, b, B, c):
    return fb.Composite(fb.L1(), fb.LeastSquares(B, c), A=A, b=b)


def qp_data(n=8, equalities=2, inequalities=8, seed=0):
    """A strictly convex, strictly feasible QP in which some inequalities are active."""
    rng = np.random.default_rng(seed)
    root, inside = rng.normal(size=(n, n)), rng.normal(size=n)
    A, G = rng.normal(size=(equalities, n)), rng.normal(size=(inequalities, n))
    return {
        "P": root @ root.T / n + 0.1 * np.eye(n),
        "q": rng.normal(size=n),
        "A": A,
        "b": A @ inside,
        "G": G,
        "h": G @ inside + rng.uniform(0.1, 1, inequalities),
    }


def clarabel(objective, constraints=(), tol=1e-11):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return problem.value


def reference_qp(P, q, A, b, G, h):
    """x, the dual and the objective."""
    x = cp.Variable(len(q))
    constraints = [A @ x == b, G @ x <= h]
    value = clarabel(cp.quad_form(x, cp.psd_wrap((P + P.T) / 2)) / 2 + q @ x, constraints)
    return x.value, np.concatenate([c.dual_value for c in constraints]), value


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)
