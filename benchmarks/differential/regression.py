"""L1-penalised regressions on unscaled, correlated features, with a free intercept."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

import fastfb_jax as fb
from benchmarks.differential import newton
from benchmarks.differential.cases import Arrays, Case, block_labels, cast, log_uniform

SAMPLES, FEATURES = 80, 10


def build_lasso(data: Arrays) -> fb.Composite:
    return fb.Composite(fb.L1(data["weight"]), fb.LeastSquares(data["B"], data["c"]))


def build_logistic(data: Arrays) -> fb.Composite:
    return fb.Composite(fb.L1(data["weight"]), fb.Logistic(data["B"], data["labels"]))


def build_closure(data: Arrays) -> fb.Composite:
    def loss(x: jax.Array) -> jax.Array:
        return jnp.sum(jax.nn.softplus(-data["labels"] * (data["B"] @ x)))

    return fb.Composite(fb.L1(data["weight"]), fb.Smooth(loss))


def regression(rng: np.random.Generator, build: Callable[[Arrays], fb.Composite]) -> Case:
    own = log_uniform(rng, 0.1, 1)
    standard = rng.normal(size=(SAMPLES, 3)) @ rng.normal(size=(3, FEATURES))
    standard += own * rng.normal(size=(SAMPLES, FEATURES))
    standard /= standard.std(axis=0)
    # Measurements are seldom centred, which correlates them with the intercept too.
    features = (standard + rng.uniform(0, 5, FEATURES)) * log_uniform(rng, 1e-3, 1e4, FEATURES)
    B = np.column_stack([features, np.ones(SAMPLES)])
    signal = standard @ (rng.normal(size=FEATURES) * (rng.permutation(FEATURES) < 5))
    signal = signal / signal.std() + rng.normal(0, 0.5)
    if build is build_lasso:
        scale = log_uniform(rng, 0.1, 1e3)
        data = {"c": scale * (signal + rng.normal(0, 0.3, SAMPLES))}
    else:
        scale = 1.0
        data = {"labels": np.where(rng.random(SAMPLES) < scipy.special.expit(1.5 * signal), 1, -1)}
    penalty = scale * log_uniform(rng, 0.1, 30)
    data = cast(data | {"B": B, "weight": np.append(np.full(FEATURES, penalty), 0)}, np.float32)

    # One unit of a coefficient moves the prediction by the target's scale. One sample weighs 1/SAMPLES.
    size = np.sqrt(np.mean(B**2, axis=0))
    x_unit, labels = scale / size, block_labels([FEATURES, 1])
    w = (rng.normal(size=FEATURES + 1) / x_unit).astype(np.float32)
    units = {
        "B": np.broadcast_to(SAMPLES * size, B.shape),
        "c": np.full(SAMPLES, SAMPLES * scale),
        "weight": SAMPLES * scale * size,
    }
    blocks = {"B": np.broadcast_to(labels, B.shape), "c": np.zeros(SAMPLES, int), "weight": labels}
    note = f"penalty {penalty:.0e}, features {size.min():.0e} to {size.max():.0e}"
    return Case(data, w, x_unit, units, blocks, build, lambda: newton.reference(data, w, x_unit), note)
