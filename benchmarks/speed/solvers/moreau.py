"""Moreau's JAX layer."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from moreau.jax import Solver

from benchmarks.speed.cases import Case
from benchmarks.speed.problems import Batch, equalities
from benchmarks.speed.solvers import Answer, AtTolerance, Ready
from benchmarks.speed.solvers.compiled import batch_arrays, batch_program, compile_timed
from benchmarks.speed.solvers.moreau_numpy import structure


def setup(case: Case, batch: Batch) -> AtTolerance:
    arrays = batch_arrays(case, batch)
    # Moreau skips its set-up if the matrices are those of the last call, so calls differ by a rounding error.
    inputs = itertools.cycle([arrays, arrays | {"P": arrays["P"] * (1 + 1e-15)}])

    def at(tol: float) -> Ready:
        solver = Solver(**structure(batch, tol, len(batch)))

        def layer(instance: dict[str, Any], _: None) -> Answer:
            A, b = equalities(instance)
            K, d = jnp.concatenate([A, instance["G"]]), jnp.concatenate([b, instance["h"]])
            return Answer(solver.solve(instance["P"].ravel(), K.ravel(), instance["q"], d).x)

        executable, seconds, _ = compile_timed(batch_program(case, batch, layer), arrays, None)

        # The executable refers to the solver only weakly.
        def call(_keep: Solver = solver) -> Answer:
            return jax.block_until_ready(executable(next(inputs), None))

        return Ready(call, seconds)

    return at
