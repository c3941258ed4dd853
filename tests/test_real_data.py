"""Public data sets, solved at default settings, against published answers or Clarabel's."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io

import fastfb_jax as fb
from tests.problems import clarabel, data_folder


def market(name):
    """Mean returns, their covariance, and the published frontier's returns and variances.

    From OR-Library: Chang, Meade, Beasley and Sharaiha, 2000.
    """
    folder = data_folder("portfolio") / name
    mean, deviation = np.loadtxt(folder / "return.csv", delimiter=",", unpack=True)
    rows, columns, values = np.loadtxt(folder / "risk.csv", delimiter=",", unpack=True)
    rows, columns = rows.astype(int) - 1, columns.astype(int) - 1
    correlation = np.zeros((len(mean), len(mean)))
    correlation[rows, columns] = correlation[columns, rows] = values
    returns, variances = np.loadtxt(folder / "frontier.csv", delimiter=",", unpack=True)
    return mean, correlation * np.outer(deviation, deviation), returns, variances


@pytest.mark.parametrize("name", ["INDTRACK1", "INDTRACK4"])
@pytest.mark.slow
def test_published_portfolio_frontier(name):
    mean, covariance, returns, variances = market(name)
    A = np.stack([mean, np.ones_like(mean)])

    def portfolio(target):
        return fb.solve(fb.QP(2 * covariance, np.zeros_like(mean), A=A, b=jnp.array([target, 1.0]), lb=0))

    solutions = jax.jit(jax.vmap(portfolio))(returns)
    weights = np.asarray(solutions.x)
    assert solutions.success.all()
    assert weights.min() >= 0
    np.testing.assert_allclose(weights.sum(axis=1), 1, rtol=0, atol=1e-7)
    np.testing.assert_allclose(weights @ mean, returns, rtol=1e-6)
    # The published figures are rounded to ten decimals, which leaves about six digits.
    np.testing.assert_allclose(solutions.objective, variances, rtol=1e-6)
    # The first point is degenerate: only the best asset, held alone, has that return.
    np.testing.assert_allclose(weights[0], mean == mean.max(), rtol=0, atol=1e-5)


def test_published_isotonic_fit_of_global_temperatures():
    """The fit is that of Hua Zhou's ConstrainedLasso.jl."""
    folder = data_folder("regression") / "warming"
    anomalies = np.loadtxt(folder / "warming.csv", delimiter=",", skiprows=1)[:, 1]
    fit = fb.LeastSquares(lambda x: x, anomalies)
    solution = fb.solve(fb.Composite(h=fit, A=fb.differences, g=fb.Orthant()))
    assert solution.success
    np.testing.assert_allclose(solution.x, np.loadtxt(folder / "monoreg.txt"), rtol=0, atol=1e-6)


def assert_agrees_with_clarabel(solutions, instance):
    """`instance(i, x)` is the objective and the constraints of problem i of the batch."""
    assert solutions.success.all()
    for i, (found, objective) in enumerate(zip(solutions.x, solutions.objective, strict=True)):
        x = cp.Variable(len(found))
        assert objective == pytest.approx(clarabel(*instance(i, x), tol=1e-12), rel=1e-7, abs=1e-8)
        np.testing.assert_allclose(found, x.value, rtol=0, atol=1e-5)


def test_sum_to_zero_lasso_of_soil_acidity():
    """pH against log counts of bacteria, from Lauber et al., 2009."""
    soil = scipy.io.loadmat(data_folder("regression") / "soil_ph" / "pHData.mat")
    B, c = soil["X"] - soil["X"].mean(axis=0), soil["Y"].ravel() - soil["Y"].mean()
    weights = np.array([0.1, 1.0, 10.0, 100.0])

    def lasso(weight):
        return fb.solve(fb.Composite(fb.L1(weight), fb.LeastSquares(B, c), A=np.ones((1, B.shape[1])), b=0.0))

    assert_agrees_with_clarabel(
        jax.jit(jax.vmap(lasso))(weights),
        lambda i, x: (weights[i] * cp.norm1(x) + cp.sum_squares(B @ x - c) / 2, [cp.sum(x) == 0]),
    )


def test_fused_lasso_of_tumour_copy_numbers():
    """Copy-number ratios along the genome, from Bredel et al., 2005."""
    ratios = np.loadtxt(data_folder("regression") / "tumor" / "tumor.txt")
    sparsity, fusion = np.array([0.01, 0.1]), np.array([0.3, 2.0])

    def fused(sparsity, fusion):
        fit = fb.LeastSquares(lambda x: x, ratios)
        return fb.solve(fb.Composite(fb.L1(sparsity), fit, A=fb.differences, g=fb.L1(fusion)))

    assert_agrees_with_clarabel(
        jax.jit(jax.vmap(fused))(sparsity, fusion),
        lambda i, x: (sparsity[i] * cp.norm1(x) + cp.sum_squares(x - ratios) / 2 + fusion[i] * cp.tv(x), []),
    )


def test_walking_controller_as_one_batch():
    """Thirty steps of model predictive control that share P and G, from S. Caron's mpc_qpbenchmark."""
    files = [data_folder("mpc") / f"LIPMWALK{i}.npz" for i in range(30)]
    P, q, G, h = (np.stack([np.load(file)[key] for file in files]) for key in "PqGh")
    assert_agrees_with_clarabel(
        jax.jit(jax.vmap(lambda q, h: fb.solve(fb.QP(P[0], q, G=G[0], h=h))))(q, h),
        lambda i, x: (cp.quad_form(x, P[i]) / 2 + q[i] @ x, [G[i] @ x <= h[i]]),
    )
