"""The paper's claims, checked on the library's iterates."""

from types import SimpleNamespace

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfb_jax as fb
from tests.problems import clarabel, paper_data, soft

STEPS = 400
A, _, B, _ = paper_data(4, 16, 14)
BETA, NORM_A = 1 / np.linalg.norm(B, 2) ** 2, np.linalg.norm(A, 2)

# The data are made to fit a chosen solution, which is therefore known to rounding error.
X_STAR = np.r_[1.0, -2.0, 0.5, 1.5, -1.0, 0.7, np.zeros(8)]
SUBGRADIENT = np.r_[np.sign(X_STAR[:6]), np.linspace(-0.9, 0.8, 8)]
DUAL_STAR, b = np.array([0.5, -1.0, 0.2, 0.3]), A @ X_STAR


def target(dual):
    return B @ X_STAR + np.linalg.lstsq(B.T, SUBGRADIENT + A.T @ dual)[0]


def record(step):
    return {"x": step.x, "dual": step.dual, "certificate": step.certificate}


def forward_backward(alpha, **energy):
    """A run on a lasso, with rows z_0, z_1, … and ξ_1, ξ_2, …"""
    gamma, c = 0.95 * 8 * (alpha - 1) / (5 * alpha - 2) * BETA, target(np.zeros(4))
    history = fb.trace(
        fb.Inclusion(fb.L1().prox, lambda z: (B @ z - c) @ B, beta=BETA),
        np.ones(14),
        method=fb.FastFB(alpha),
        splitting=fb.ForwardBackward(gamma),
        num_steps=STEPS,
        record=record,
        solution=(X_STAR, None),
        **energy,
    ).history
    z = np.vstack([np.ones(14), history["x"]])
    return SimpleNamespace(
        history=history,
        z=z,
        xi=np.asarray(history["certificate"]),
        C=np.array([B.T @ (B @ row - c) for row in z]),
        star=X_STAR,
        gamma=gamma,
        beta=BETA,
    )


def primal_dual(alpha, **energy):
    """A run on the paper's problem, in coordinates in which the metric N is Euclidean and γ = 1."""
    tau, c = 0.99 / (NORM_A + (5 * alpha - 2) / (8 * (alpha - 1) * BETA)), target(DUAL_STAR)
    sigma = tau / 2
    history = fb.trace(
        fb.Composite(fb.L1(), fb.LeastSquares(B, c), A=A, b=b),
        method=fb.FastFB(alpha),
        splitting=fb.PrimalDual(tau, sigma),
        num_steps=STEPS,
        record=record,
        solution=(X_STAR, DUAL_STAR),
        **energy,
    ).history
    root = np.linalg.cholesky(np.block([[np.eye(14) / tau, -A.T], [-A, np.eye(4) / sigma]]))
    z = np.vstack([np.zeros(18), np.hstack([history["x"], history["dual"]])])
    xi = np.hstack([history["certificate"], [b - A @ x for x in z[1:, :14]]])
    C = np.array([np.r_[B.T @ (B @ x - c), np.zeros(4)] for x in z[:, :14]])
    return SimpleNamespace(
        history=history,
        z=z @ root,
        xi=np.linalg.solve(root, xi.T).T,
        C=np.linalg.solve(root, C.T).T,
        star=np.r_[X_STAR, DUAL_STAR] @ root,
        gamma=1.0,
        beta=BETA * (1 / tau - sigma * NORM_A**2),
        tau=tau,
        sigma=sigma,
    )


def dot(u, v):
    return np.sum(u * v, axis=-1)


def square(u):
    return dot(u, u)


def test_the_z_xi_form_gives_the_same_iterates():
    alpha, run, c = 5, forward_backward(5), target(np.zeros(4))
    gamma, before = run.gamma, np.ones(14)

    def C(z):
        return B.T @ (B @ z - c)

    z = soft(before - gamma * C(before), gamma)
    xi = (before - z) / gamma - C(before)
    for k in range(1, STEPS):
        momentum = (1 - alpha / (k + alpha)) * (z - before)
        correction = (2 * k + alpha) / (2 * (k + alpha)) * (xi + C(before))
        after = soft(z - gamma * C(z) + momentum + gamma * correction, gamma)
        before, z, xi = z, after, (z - after + momentum) / gamma + correction - C(z)
        assert_allclose(run.z[k + 1], z, atol=1e-11, rtol=0)
        assert_allclose(run.xi[k], xi, atol=1e-9, rtol=0)


def test_the_two_primal_dual_forms_give_the_same_iterates():
    alpha, run, c = 5, primal_dual(5), target(DUAL_STAR)
    tau, sigma = run.tau, run.sigma

    def gradient(x):
        return B.T @ (B @ x - c)

    x_before, dual_before = np.zeros(14), np.zeros(4)
    x = soft(-tau * gradient(x_before), tau)
    dual = sigma * (2 * A @ x - b)
    w = -x / tau + A.T @ dual - gradient(x_before)
    for k in range(1, STEPS):
        momentum, correction = 1 - alpha / (k + alpha), 1 - alpha / (2 * (k + alpha))
        dx, d_dual, old = momentum * (x - x_before), momentum * (dual - dual_before), w + gradient(x_before)
        x_after = soft(
            x - tau * (gradient(x) + A.T @ dual) + dx - tau * A.T @ d_dual + correction * tau * old, tau
        )
        dual_after = (
            dual + d_dual + sigma * (A @ x_after - b + A @ (x_after - x - dx) - correction * (A @ x - b))
        )
        w = (x - x_after + dx) / tau - A.T @ (dual - dual_after + d_dual) + correction * old - gradient(x)
        x_before, x, dual_before, dual = x, x_after, dual, dual_after
        for name, value in {"x": x, "dual": dual, "certificate": w}.items():
            assert_allclose(run.history[name][k], value, atol=1e-9, rtol=0)


@pytest.mark.parametrize("make", [forward_backward, primal_dual])
def test_the_certificate_is_a_subgradient(make):
    history = make(5).history
    x, subgradient = np.asarray(history["x"]), np.asarray(history["certificate"])
    if make is primal_dual:
        subgradient = subgradient - history["dual"] @ A
    assert np.abs(subgradient).max() <= 1 + 1e-11
    assert_allclose(subgradient[x != 0], np.sign(x[x != 0]), atol=1e-11)


def test_the_fixed_point_residual_is_at_most_gamma_times_the_tangent_residual():
    run = forward_backward(5)
    z, C = run.z[1:], run.C[1:]
    # The recorded residual uses ξ_k; the true one uses the best element of M(z_k).
    tangent = np.linalg.norm(np.where(z == 0, soft(C, 1), C + np.sign(z)), axis=1)
    assert np.all(run.history["fixed_point_residual"] <= run.gamma * tangent + 1e-14)
    assert np.all(tangent <= run.history["tangent_residual"] + 1e-12)


def energies(run, alpha, eta, epsilon):
    """E_k and F_k for k = 1, 2, …, with E in the paper's second, expanded form."""
    k, gamma = np.arange(1, STEPS + 1), run.gamma
    error, dz, r, dC = (
        run.z[1:] - run.star,
        np.diff(run.z, axis=0),
        run.xi + run.C[:-1],
        np.diff(run.C, axis=0),
    )
    a, weight = (5 * alpha - 2) / (4 * (alpha - 1)), 3 * (alpha - 2) / (4 * (alpha - 1)) * k + alpha
    E = (
        2 * eta * (alpha - 1) * square(error)
        + 4 * eta * k * dot(error, dz + gamma * r)
        + 2 * eta * gamma * alpha * dot(error, r)
        + k**2 / 2 * square(2 * dz + a * gamma * r)
        + gamma**2 / 2 * weight * (a * k + alpha) * square(r)
    )
    extra = (2 - epsilon) * (2 * k + alpha) + alpha * np.sqrt(weight)
    return E, E - 2 * gamma * weight * k * dot(dz, dC) + gamma**2 / 2 * weight * extra * square(dC)


@pytest.mark.parametrize("make", [forward_backward, primal_dual])
@pytest.mark.parametrize(
    ("alpha", "eta", "epsilon"), [(2.5, 1.2, 0.2), (5, 2.2, 0.5), (10, 0, 0.9), (10, 9, 0.1)]
)
def test_the_energy_inequalities_hold_at_every_step(make, alpha, eta, epsilon):
    run = make(alpha, eta=eta, epsilon=epsilon)
    E, F = np.asarray(run.history["energy"]), np.asarray(run.history["regularised_energy"])
    rounding = 1e-12 * F.max()
    assert_allclose((E, F), energies(run, alpha, eta, epsilon), atol=rounding, rtol=1e-9)

    gamma, beta, k = run.gamma, run.beta, np.arange(1, STEPS)
    nu5, a = 3 * (alpha - 2) / (4 * (alpha - 1)), (5 * alpha - 2) / (4 * (alpha - 1))
    nu0 = nu5 * eta + a * (eta + 1 - alpha) - (4 * alpha - 1) * (alpha - 2) / (4 * (alpha - 1))
    nu1 = alpha * (eta + 1 - alpha) + (eta - 1) * alpha + a
    nu2, nu3 = 2 * (eta + 1 - alpha), 2 * a * (2 - alpha)
    nu4 = (4 * alpha**2 + alpha - 2) / (2 * (alpha - 1)) - alpha**2
    nu6, nu7 = (1 - epsilon) / (2 - epsilon), (3 - 2 * epsilon) * alpha / (2 * (2 - epsilon))
    residuals = run.xi + run.C[:-1]
    error, dz, dC = run.z[2:] - run.star, np.diff(run.z, axis=0)[1:], np.diff(run.C, axis=0)[1:]
    r, dr, weight = residuals[1:], np.diff(residuals, axis=0), nu5 * k + alpha
    shared = (
        2 * gamma * (nu0 * k + nu1) * dot(dz, r)
        + 2 * nu2 * k * square(dz)
        + gamma**2 / 2 * (nu3 * k + nu4) * square(r)
    )

    # Lemma 2.4.
    bound = shared + 2 * eta * gamma * (2 - alpha) * dot(error, r)
    bound -= gamma * weight * (k + alpha) * (2 * dot(dz, dr) + gamma * square(dr))
    assert np.all(np.diff(E) <= bound + rounding)
    # Its proof drops just this term, which pins down every constant.
    assert_allclose(np.diff(E), bound + nu2 * (alpha + 1) * square(dz), atol=rounding, rtol=1e-9)

    # Lemma 2.5 (i).
    omega = (
        (2 * beta - (2 - epsilon) * gamma) * nu5 * gamma * (k + 1) ** 2
        - nu5 * gamma**2 * (k + 1) ** 1.5
        - alpha * gamma**2 / 2 * (weight + nu5) ** 1.5
        - (2 - epsilon) * gamma**2 * alpha**2 / 2
        + (2 * beta - (2 - epsilon) * (11 * alpha - 14) / (8 * (alpha - 1)) * gamma) * alpha * gamma * (k + 1)
    )
    bound = (
        shared
        + 4 * (alpha - 2) * (alpha - 1) / (3 * (k + 1) ** 1.5) * eta**2 * square(error)
        - 2 * eta * gamma * (alpha - 2) * dot(error, r + dC)
        + gamma**2 / 2 * alpha * np.sqrt(weight) * square(r)
        - omega * square(dC)
        - gamma**2 * weight * (nu6 * k + nu7) * square(dr)
    )
    assert np.all(np.diff(F) <= bound + rounding)

    # Lemma 2.5 (ii), at k + 1.
    k = k + 1
    mixture = 4 * eta * error + k[:, None] * (2 * dz + 2 * a * gamma * r)
    growth = 3 * (alpha - 2) * (1 / (5 * alpha - 2) - 1 / (4 * (2 - epsilon) * (alpha - 1)))
    lower = (
        3 * (alpha - 2) / (4 * (5 * alpha - 2)) * square(mixture)
        + 2 * eta * (alpha - 1) * (1 - 8 * eta / (5 * alpha - 2)) * square(error)
        + gamma**2 / 2 * alpha * (2 * k + alpha) * square(r)
        + (growth * k**2 - 2 / beta * alpha * gamma * k) * square(dz)
        + 2 * eta * alpha * gamma * dot(error, r)
    )
    assert np.all(F[1:] >= lower - rounding)


@pytest.mark.parametrize("make", [forward_backward, primal_dual])
def test_the_default_eta_and_epsilon_are_those_of_the_convergence_proof(make):
    alpha, run = 5, make(5)
    centre = alpha**2 / (16 * (alpha - 1)) + (2 * alpha - 1) / 4
    smallest, largest = 2 - 2 * run.beta / run.gamma, 3 * (alpha - 2) / (4 * (alpha - 1))
    assert 0 < smallest < largest
    assert 0 < centre < (5 * alpha - 2) / 8
    found = run.history["energy"], run.history["regularised_energy"]
    assert_allclose(found, energies(run, alpha, centre, (smallest + largest) / 2), rtol=1e-7, atol=1e-9)


def test_the_gap_and_the_distance():
    run, c = primal_dual(5), target(DUAL_STAR)

    def lagrangian(x, dual):
        return np.abs(x).sum() + square(B @ x - c) / 2 + dual @ (A @ x - b)

    x, dual = np.asarray(run.history["x"]), np.asarray(run.history["dual"])
    gap = [lagrangian(x[k], DUAL_STAR) - lagrangian(X_STAR, dual[k]) for k in range(STEPS)]
    assert_allclose(run.history["gap"], gap, atol=1e-11)
    assert_allclose(run.history["distance"][-1] ** 2, square(x[-1] - X_STAR) + square(dual[-1] - DUAL_STAR))
    run = forward_backward(5)
    assert_allclose(run.history["gap"], dot(run.z[1:] - X_STAR, run.xi + run.C[1:]), atol=1e-11)


def test_with_g_and_no_forward_part_the_gap_closes_and_the_energy_falls():
    x, u, c = cp.Variable(14), cp.Variable(4), target(DUAL_STAR)
    link = A @ x - b == u
    clarabel(cp.norm1(x) + cp.sum_squares(B @ x - c) / 2 + 0.4 * cp.norm1(u), [link])
    problem = fb.Composite(fb.L1(), fb.LeastSquares(B, c), A=A, b=b, g=fb.L1(0.4))
    options = {"method": fb.FastFB(), "splitting": fb.ADMM(), "num_steps": 3000}
    history = fb.trace(problem, solution=(x.value, link.dual_value), **options).history
    assert history["gap"].min() > -1e-8
    assert history["gap"][-1] < 1e-8 < history["gap"][0]
    assert np.all(np.diff(history["energy"][10:]) < 1e-8)
    assert history["energy"][-1] < 1e-8 * history["energy"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solution": X_STAR}, "a Solution or a pair"),
        ({"solution": (X_STAR[1:], DUAL_STAR)}, "solution's x must have shape"),
        ({"solution": (X_STAR, None)}, "solution's dual must hold real numbers"),
        ({"solution": (X_STAR, DUAL_STAR), "eta": 9.5}, "eta must be"),
        ({"solution": (X_STAR, DUAL_STAR), "epsilon": 1}, "epsilon must be"),
        ({"eta": 1}, "need solution"),
    ],
)
def test_a_wrong_solution_or_energy_parameter_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fb.trace(fb.Composite(fb.L1(), A=A, b=b), method=fb.FastFB(), num_steps=1, **options)


def test_k_times_the_residual_vanishes_where_forward_backward_is_slow():
    # M rotates each of many planes at its own rate. Plain steps turn the slow ones and barely shrink them.
    rates = np.logspace(-5, 0, 200)

    def resolvent(z, step):
        turn = step * rates
        return jnp.stack([z[0] - turn * z[1], z[1] + turn * z[0]]) / (1 + turn**2)[None]

    problem = fb.Inclusion(resolvent, lambda z: (rates**2)[None] * z, beta=1.0)
    # From this start, FastFB's residual is of order k^−1.5 and that of plain steps of order k^−0.75.
    start = np.stack([rates**0.5, np.zeros(200)])

    def scaled(method, name):
        history = fb.trace(problem, start, method=method, num_steps=30_000, every=300).history
        return (history["step"] * history[name])[np.array([0, 9, 99])]

    for name in ("tangent_residual", "velocity"):
        fast = scaled(fb.FastFB(5), name)
        assert np.all(fast[1:] < fast[:-1] / 2.5)
        assert np.all(np.diff(scaled(fb.KrasnoselskiiMann(), name)) > 0)


def test_without_a_forward_part_fast_fb_is_fast_km():
    problem, fast_fb, fast_km = fb.Composite(fb.L1(), A=A, b=b), fb.FastFB(4), fb.FastKM(4, relaxation=1)
    split, start = fb.split(problem, np.ones(14), method=fast_fb)
    km = fast_km.step(split, fast_km.init(split, start))
    # Fast KM's (z_k, z_{k+1}) correspond to FastFB's (J z_k, y_k), so these are the matching starts.
    state = fast_fb.init(split, km.last.z)
    state = state.advance(split.backward(km.z, None), split.evaluate(km.z, None), state.memory)
    for _ in range(20):
        km, state = fast_km.step(split, km), fast_fb.step(split, state)
        assert_allclose(state.last.y.x, km.z.x, atol=1e-13)
        assert_allclose(state.last.y.dual, km.z.dual, atol=1e-13)
