"""Separable blocks with coupled constraints, Σ Aᵢxᵢ = b."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import fastfb_jax as fb
from tests.problems import clarabel, paper_data, paper_problem

A, b, B, c = paper_data(4, 9, 14)


def blocks(matrix):
    return {"u": matrix[:, :5], "v": matrix[:, 5:]}


@pytest.mark.parametrize("method", [fb.FastFB(), fb.FLAG()], ids=["FastFB", "FLAG"])
def test_blocks_follow_the_stacked_problem(method):
    f = fb.SeparableSum({"u": fb.L1(), "v": fb.L1()})
    run = fb.trace(
        fb.Composite(f, fb.LeastSquares(blocks(B), c), A=blocks(A), b=b), method=method, num_steps=50
    )
    stacked = fb.trace(paper_problem(A, b, B, c), method=method, num_steps=50)
    assert_allclose(np.r_[run.x["u"], run.x["v"]], stacked.x, atol=1e-11)
    for name, values in stacked.history.items():
        assert_allclose(run.history[name], values, atol=1e-10)


def test_each_block_has_its_own_function_and_kind_of_matrix():
    f = fb.SeparableSum((fb.L1(), fb.Box(-0.1, 0.1), fb.L2(1.5)))
    problem = fb.Composite(f, A=(A[:, :5], scipy.sparse.csr_array(A[:, 5:9]), A[:, 9:]), b=b)
    x = cp.Variable(14)
    coupling = A @ x == b
    value = clarabel(cp.norm1(x[:5]) + 1.5 * cp.norm2(x[9:]), [coupling, cp.abs(x[5:9]) <= 0.1], tol=1e-10)
    solution = fb.solve(problem, polish=False)
    assert_allclose(solution.objective, value, atol=1e-7)
    assert_allclose(np.concatenate(solution.x), x.value, atol=1e-5)
    assert_allclose(solution.dual, coupling.dual_value, atol=1e-5)

    def certificate(step):
        return {"w": step.certificate}

    run = fb.trace(
        problem, method=fb.FastFB(), num_steps=5000, every=5000, solution=solution, record=certificate
    )
    assert [w.shape for w in run.history["w"]] == [(1, 5), (1, 4), (1, 5)]
    assert run.history["distance"][-1] < 1e-6


def test_blocks_of_different_heights_are_refused():
    with pytest.raises(ValueError, match="A"):
        fb.split(fb.Composite(fb.L1(), A={"u": A[:, :5], "v": A[1:, 5:]}, b=b), method=fb.FastFB())
