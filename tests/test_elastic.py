"""`QP.elastic`, against the same penalty in CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import fastfb_jax as fb
from tests.problems import clarabel, qp_data, reference_qp


def reference(P, q, A, b, G, h, weight, h_lower=None, lb=None):
    x, weight = cp.Variable(len(q)), np.broadcast_to(weight, len(b) + len(h))
    above = cp.pos(G @ x - h) + (0 if h_lower is None else cp.pos(h_lower - G @ x))
    violations, hard = cp.hstack([cp.abs(A @ x - b), above]), np.isinf(weight)
    constraints = [violations[hard] <= 0] * int(hard.any()) + ([] if lb is None else [x >= lb])
    smooth = q @ x + (0 if P is None else cp.quad_form(x, cp.psd_wrap(P)) / 2)
    value = clarabel(smooth + np.where(hard, 0, weight) @ violations, constraints)
    return x.value, value


def crossed(seed):
    """The last row contradicts the first."""
    data = qp_data(seed=seed)
    data["G"][-1], data["h"][-1] = -data["G"][0], -data["h"][0] - 1
    return data


def test_a_float32_batch_has_solutions_and_gradients_whether_or_not_it_is_feasible():
    instances = [qp_data(seed=0), crossed(1), crossed(2), crossed(3)]
    weights = np.stack([np.full(10, 1e3), np.linspace(0.2, 3, 10), np.linspace(1e3, 2e3, 10), np.ones(10)])
    weights[3, :3] = np.inf
    target, direction = np.random.default_rng(0).normal(size=(2, 8))

    def loss(t, data, weight):
        moved = data | {"q": data["q"] + t * target, "h": data["h"] + t * direction}
        solution = fb.solve(fb.QP(**moved).elastic(weight + t))
        return solution.x @ target, solution

    with jax.enable_x64(False):
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *instances)
        slopes, found = jax.jit(jax.vmap(jax.grad(loss, has_aux=True), (None, 0, 0)))(0.0, stacked, weights)
    assert found.success.all()
    for data, weight, slope, x, value in zip(
        instances, weights, slopes, found.x, found.objective, strict=True
    ):
        below, here, above = (
            reference(
                **data | {"q": data["q"] + t * target, "h": data["h"] + t * direction},
                weight=weight + t,
            )
            for t in (-1e-4, 0, 1e-4)
        )
        np.testing.assert_allclose(x, here[0], atol=1e-4)
        assert value == pytest.approx(here[1], rel=1e-3)
        assert slope == pytest.approx((above[0] - below[0]) @ target / 2e-4, rel=1e-2)
    np.testing.assert_allclose(found.dual[0], reference_qp(**instances[0])[1], atol=1e-4)


def test_two_sided_rows_are_softened_and_bounds_are_not():
    data = crossed(4) | {"lb": np.full(8, 0.5)}
    data["h_lower"] = data["h"] - 0.3
    solution = fb.solve(fb.QP(**data).elastic(2.0))
    x, value = reference(**data, weight=2.0)
    np.testing.assert_allclose(solution.x, x, atol=1e-6)
    assert solution.objective == pytest.approx(value, rel=1e-7)


def test_a_sparse_controller_that_starts_outside_its_corridor():
    n = 400
    A = scipy.sparse.hstack([scipy.sparse.eye(n) - 0.99 * scipy.sparse.eye(n, k=-1), -scipy.sparse.eye(n)])
    data = {"P": scipy.sparse.eye(2 * n).tocsr(), "q": np.zeros(2 * n), "A": A.tocsr(), "b": 5 * np.eye(n)[0]}
    data |= {"G": scipy.sparse.eye(n, 2 * n).tocsr(), "h": np.ones(n), "lb": np.repeat([-10, -0.1], n)}
    weight = np.repeat([np.inf, 50.0], n)
    solution = fb.solve(fb.QP(**data).elastic(weight))
    np.testing.assert_allclose(solution.x, reference(**data, weight=weight)[0], atol=1e-5)


@pytest.mark.parametrize(
    ("q", "weight", "status"),
    [(0.0, np.inf, fb.Status.INFEASIBLE), (3.0, 2.0, fb.Status.UNBOUNDED), (1.0, 2.0, fb.Status.SOLVED)],
)
def test_hard_rows_can_be_infeasible_and_cheap_ones_unbounded(q, weight, status):
    problem = fb.QP(None, [q], G=[[1.0], [-1.0]], h=[1.0, -2.0]).elastic(weight)
    assert jax.jit(fb.solve)(problem).status == status


@pytest.mark.parametrize(
    ("weight", "message"), [(-1.0, "non-negative"), (np.ones(3), "one entry for each row")]
)
def test_a_bad_weight_is_named(weight, message):
    with pytest.raises(ValueError, match=f"weight.*{message}"):
        fb.QP(**qp_data()).elastic(weight)
