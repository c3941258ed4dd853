"""Each method in `trace` against a NumPy transcription of its formula."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfb_jax as fb
from tests.problems import paper_data, paper_problem, soft

pytestmark = [pytest.mark.quick, pytest.mark.x64]

A, b, B, c = paper_data(4, 9, 14)
BETA = 1 / np.linalg.norm(B, 2) ** 2
GAMMA, STEPS, START = 0.45 * BETA, 40, np.linspace(-1, 1, 14)
LASSO = fb.Composite(fb.L1(), fb.LeastSquares(B, c))
SMOOTH = fb.Composite(h=fb.LeastSquares(B, c))
SKEW = np.triu(B.T @ B, 1) - np.triu(B.T @ B, 1).T
RESOLVENT = np.linalg.inv(np.eye(14) + GAMMA * SKEW)
ROTATION = fb.Inclusion(lambda z, step: RESOLVENT @ z)


def C(z):
    return B.T @ (B @ z - c)


def J(z):
    return soft(z, GAMMA)


def T(z):
    return J(z - GAMMA * C(z))


def two_step(update):
    """The iterates of z_{k+1} = update(k, z_k, z_{k−1})."""
    z = before = START
    for k in range(STEPS):
        before, z = z, update(k, z, before)
        yield z


def attouch_cabot(k, z, before):
    y = z + 0.4 * (z - before)
    return 0.6 * y + 0.4 * T(y)


def fast_km(k, z, before, alpha=4, s=1.3):
    return (
        (1 - s * alpha / (2 * (k + alpha))) * z
        + (1 - s) * k / (k + alpha) * (z - before)
        + s * (alpha + 2 * k) / (2 * (k + alpha)) * T(z)
        - s * k / (k + alpha) * T(before)
    )


def kim():
    z, y = [START, RESOLVENT @ START], {-1: START, 0: START}
    for k in range(1, STEPS):
        alpha = 1 - 2 / (k + 1)
        y[k] = z[k] + alpha * (z[k] - z[k - 1]) + alpha * (y[k - 2] - z[k - 1])
        z.append(RESOLVENT @ y[k])
    return z[1:]


def crifba():
    y = z = before = START
    for k in range(STEPS):
        y = z + (1 - 7 / (k + 7)) * (z - before) + (1 - 3 / (k + 7)) * (y - z)
        before, z = z, 0.4 * y + 0.6 * T(y)
        yield z


def fast_rfb():
    y = z = before = START
    for k in range(STEPS):
        last, y = y, z + k / (k + 5) * (z - before) + (1 - 3.5 / (k + 5)) * (y - z)
        before, z = z, J(y - GAMMA * C(z + y - last))
        yield z


def fista():
    x, y, t = START, START, 1
    for _ in range(STEPS):
        before, x, t_next = x, T(y), (1 + np.sqrt(1 + 4 * t**2)) / 2
        y, t = x + (t - 1) / t_next * (x - before), t_next
        yield x


CASES = [
    (fb.KrasnoselskiiMann(), LASSO, two_step(lambda k, z, _: T(z))),
    (fb.KrasnoselskiiMann(relaxation=1.5), LASSO, two_step(lambda k, z, _: -0.5 * z + 1.5 * T(z))),
    (fb.HeavyBall(momentum=0.7), SMOOTH, two_step(lambda k, z, old: z + 0.7 * (z - old) - GAMMA * C(z))),
    (fb.InertialProximalPoint(), ROTATION, two_step(lambda k, z, old: RESOLVENT @ (z + 0.3 * (z - old)))),
    (fb.MoudafiOliny(momentum=0.2), LASSO, two_step(lambda k, z, old: J(z + 0.2 * (z - old) - GAMMA * C(z)))),
    (fb.LorenzPock(momentum=0.25), LASSO, two_step(lambda k, z, old: T(z + 0.25 * (z - old)))),
    (fb.AttouchCabot(momentum=0.4, relaxation=0.4), LASSO, two_step(attouch_cabot)),
    (fb.AcceleratedProximalPoint(), ROTATION, kim()),
    (fb.CRIFBA(7, delta=3, relaxation=0.6), LASSO, crifba()),
    (fb.FastKM(alpha=4, relaxation=1.3), LASSO, two_step(fast_km)),
    (
        fb.Halpern(relaxation=1.5),
        LASSO,
        two_step(lambda k, z, _: START / (k + 2) + (k + 1) / (k + 2) * (1.5 * T(z) - 0.5 * z)),
    ),
    (fb.FastRFB(5, c=3.5), LASSO, fast_rfb()),
    (fb.FISTA(), LASSO, fista()),
    (fb.Tseng(), LASSO, two_step(lambda k, z, _: T(z) - GAMMA * (C(T(z)) - C(z)))),
    (fb.ForwardReflectedBackward(), LASSO, two_step(lambda k, z, old: J(z - GAMMA * (2 * C(z) - C(old))))),
]


def iterates(problem, method, splitting=None):
    def record(step):
        return {"x": step.x, "dual": step.dual}

    return fb.trace(
        problem, START, method=method, splitting=splitting, num_steps=STEPS, record=record
    ).history


@pytest.mark.parametrize(
    ("method", "problem", "expected"),
    [pytest.param(method, problem, list(z), id=type(method).__name__) for method, problem, z in CASES],
)
def test_every_iterate_follows_the_formula(method, problem, expected):
    assert_allclose(iterates(problem, method, fb.ForwardBackward(GAMMA))["x"], expected, atol=1e-12, rtol=0)


def test_douglas_rachford_follows_the_formula():
    def update(k, z, _):
        x = soft(z, 0.5)
        return z + 1.5 * (np.linalg.solve(np.eye(14) + 0.5 * B.T @ B, 2 * x - z + 0.5 * B.T @ c) - x)

    history = iterates(LASSO, fb.DouglasRachford(relaxation=1.5), fb.ADMM(penalty=2.0))
    assert_allclose(history["x"], [soft(z, 0.5) for z in two_step(update)], atol=1e-11, rtol=0)


def test_douglas_rachford_on_one_operator_is_the_proximal_point_method():
    expected = list(two_step(lambda k, z, _: RESOLVENT @ z))
    assert_allclose(iterates(ROTATION, fb.DouglasRachford())["x"], expected, atol=1e-12, rtol=0)


def test_kim_is_halpern_on_the_reflection():
    halpern, kim = (
        iterates(ROTATION, m)["x"] for m in (fb.Halpern(relaxation=2), fb.AcceleratedProximalPoint())
    )
    assert_allclose(kim[1:], halpern[:-1] @ RESOLVENT.T, atol=1e-12, rtol=0)


@pytest.mark.parametrize(("r", "theta"), [(1.0, 1.0), (0.3, 0.6)])
def test_flag_follows_the_formula_at_the_papers_step(r, theta):
    tau = BETA / (BETA * r * np.linalg.norm(A, 2) ** 2 + 1)
    history = iterates(paper_problem(A, b, B, c), fb.FLAG(step=tau, penalty=r, theta=theta))
    x, bar, dual = START, START, np.zeros(4)
    for k in range(STEPS):
        slope = C(bar) + A.T @ dual + r * A.T @ (A @ bar - b)
        bar = soft(bar - tau * slope - tau * r * k * A.T @ (A @ x - b), tau)
        dual = dual + theta * r * (A @ bar - b)
        x = (1 - 1 / (k + 1)) * x + bar / (k + 1)
        assert_allclose(history["x"][k], x, atol=1e-12, rtol=0)
        assert_allclose(history["dual"][k], dual, atol=1e-12, rtol=0)
        assert_allclose(history["feasibility"][k], np.linalg.norm(A @ x - b), atol=1e-12, rtol=0)


def test_tseng_steps_forward_through_the_constraints():
    gamma = 0.9 / (1 / BETA + np.linalg.norm(A, 2))
    history = iterates(paper_problem(A, b, B, c), fb.Tseng(), fb.ForwardBackward(gamma))

    def field(z):
        return np.r_[C(z[:14]) + A.T @ z[14:], b - A @ z[:14]]

    z = np.r_[START, np.zeros(4)]
    for _ in range(STEPS):
        p = z - gamma * field(z)
        p[:14] = soft(p[:14], gamma)
        z = p - gamma * (field(p) - field(z))
    assert_allclose(np.r_[history["x"][-1], history["dual"][-1]], z, atol=1e-12, rtol=0)


@pytest.mark.parametrize(
    ("method", "problem"),
    [
        *(case[:2] for case in CASES[1:]),
        (fb.FLAG(), paper_problem(A, b, B, c)),
        (fb.DouglasRachford(), LASSO),
    ],
    ids=lambda value: type(value).__name__,
)
def test_float32_stays_float32(method, problem):
    problem = jax.tree.map(lambda leaf: np.float32(leaf) if np.ndim(leaf) else leaf, problem)
    run = jax.eval_shape(lambda: fb.trace(problem, np.float32(START), method=method, num_steps=2))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(run)} == {"float32", "int32"}


def test_a_parameter_can_be_mapped_over_and_differentiated():
    def loss(s):
        method = fb.FastKM(4, relaxation=s)
        return fb.trace(
            LASSO, START, method=method, splitting=fb.ForwardBackward(GAMMA), num_steps=STEPS
        ).x.sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(1.3 + np.array([-1e-6, 0, 1e-6]))
    assert_allclose(values[1], list(two_step(fast_km))[-1].sum(), atol=1e-12)
    assert_allclose(slopes[1], (values[2] - values[0]) / 2e-6, rtol=1e-6)
