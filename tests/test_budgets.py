"""The fused kernels of each kind of program, which set its first call.

They are counted at JAX's defaults. Lower a budget when you can, and never raise one.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import fastfb_jax as fb
from benchmarks.common import fused_kernels
from benchmarks.large_problems.images import Restoration
from benchmarks.layers import problems as layers
from benchmarks.speed.problems import dense_qps
from benchmarks.structured import learning, problems
from fastfb_jax.base import platform
from tests.test_as_users_run import run

pytestmark = pytest.mark.quick

# On JAX 0.10.2, and on later versions.
BUDGETS = {
    "dense QP": (215, 190),
    "dense QP with gradient": (355, 325),
    "batch of tiny QPs": (230, 195),
    "dense QP on an accelerator": (240, 235),
    "sparse QP": (199, 197),
    "sparse QP with gradient": (377, 378),
    "sparse controller": (300, 305),
    "second-order cone": (324, 310),
    "entropy": (171, 173),
    "entropy layer": (221, 220),
    "exponential cones": (396, 351),
    "wide lasso": (435, 420),
    "matrix-free": (247, 243),
    "deblurring": (231, 224),
}
# The compiler of JAX 0.10.0 fuses less in these.
OLDEST = {
    "dense QP": 227,
    "dense QP with gradient": 359,
    "batch of tiny QPs": 241,
    "dense QP on an accelerator": 246,
    "entropy": 172,
    "matrix-free": 249,
    "deblurring": 346,
}


def qp(data):
    return fb.solve(fb.QP(**data)).x


def on_an_accelerator(data):
    with platform.forced("accelerator"):
        return qp(data)


def sparse_qp(q):
    chain = scipy.sparse.diags_array([2.0, -1, -1], offsets=[0, 1, -1], shape=(len(q), len(q)))
    return fb.solve(fb.QP(chain, q, lb=-1.0, ub=1.0)).x


def capped_softmax(scores):
    model = layers.entropy(np.random.default_rng(0), 1, len(scores))
    return fb.cvxpy_layer(model.problem, model.parameters, [model.variable])(scores, model.values[1])


def program(name):
    dense, ones = dense_qps(1, 20, False).first, jnp.ones
    blurred = Restoration(True, False, 192)
    variation = {"A": lambda x: x.cumsum(0), "g": fb.L1()}
    return {
        "dense QP": (qp, dense),
        "dense QP with gradient": (jax.grad(lambda data: jnp.sum(qp(data) ** 2)), dense),
        "batch of tiny QPs": (jax.vmap(qp), dense_qps(64, (4, 0, 12), False).own),
        "dense QP on an accelerator": (on_an_accelerator, dense_qps(1, (44, 8, 56), False).first),
        "sparse QP": (sparse_qp, ones(400)),
        "sparse QP with gradient": (jax.grad(lambda q: jnp.sum(sparse_qp(q) ** 2)), ones(400)),
        "second-order cone": (
            lambda B: fb.solve(fb.Composite(h=fb.LeastSquares(B, 1.0), A=B, g=fb.SecondOrderCone())).x,
            ones((12, 10)),
        ),
        "sparse controller": (lambda start: learning.ours(problems.masses(), start), ones(12)),
        "entropy": (
            lambda c: fb.solve(fb.Composite(fb.NegativeEntropy(), fb.Linear(c), A=ones((1, 20)), b=1.0)).x,
            ones(20),
        ),
        "entropy layer": (capped_softmax, ones(20)),
        "exponential cones": (
            lambda c: (
                fb.solve(fb.Composite(h=fb.Linear(c), A=lambda x: x + x[::-1], g=fb.ExponentialCone())).x
            ),
            ones((20, 3)),
        ),
        "wide lasso": (
            lambda B: fb.solve(fb.Composite(fb.L1(), fb.LeastSquares(B, 1.0))).x,
            ones((128, 2048)),
        ),
        "matrix-free": (
            lambda c: fb.solve(fb.Composite(h=fb.LeastSquares(lambda x: x, c), **variation)).x,
            ones((60, 60)),
        ),
        "deblurring": (lambda seen: blurred.solve((blurred.data[0], seen), 0.005).x, ones((192, 192))),
    }[name]


def count(name):
    function, data = program(name)
    return fused_kernels(jax.jit(function).lower(jax.tree.map(np.float32, data)).compile())


@pytest.mark.parametrize("name", BUDGETS)
def test_a_program_keeps_to_its_budget(name, pytestconfig):
    script = f"from tests.test_budgets import count; print(count({name!r}))"
    kernels = count(name) if pytestconfig.getoption("--jax-defaults") else int(run(script))
    budget = BUDGETS[name][jax.__version_info__ >= (0, 11)]
    assert 0 < kernels <= (OLDEST.get(name, budget) if jax.__version_info__ < (0, 10, 2) else budget)
