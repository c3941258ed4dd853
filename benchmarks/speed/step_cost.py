"""The cost of one step of `trace`, beside that of the four matrix-vector products in it."""

import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any

from benchmarks.speed.cases import Case
from benchmarks.speed.measure import Record, configure, timed

SHORT, LONG = 100, 600
REPEATS = 7


def measure_step(case: Case) -> Iterator[Record]:
    """A step costs the difference between a long and a short run, in which set-up cancels."""
    configure(case)
    import jax
    import jax.numpy as jnp

    import fastfb_jax as fb
    from benchmarks.speed.solvers.compiled import batch_arrays
    from benchmarks.speed.solvers.ours import as_problem

    def trace(arrays: dict[str, Any], steps: int, record: bool) -> Any:
        result = fb.trace(
            as_problem(arrays), method=fb.FastFB(), num_steps=steps, every=1 if record else steps
        )
        return result.x, result.history

    def products(arrays: dict[str, Any], steps: int) -> Any:
        A, B = arrays["A"], arrays["B"]

        def step(x: jax.Array, _: None) -> tuple[jax.Array, None]:
            # A small step keeps x away from overflow and from slow subnormal numbers.
            return x - 1e-6 * ((A @ x) @ A + (B @ x) @ B), None

        return jax.lax.scan(step, jnp.ones(A.shape[1], A.dtype), length=steps)[0]

    arrays = batch_arrays(case, case.generate())
    programs = {
        "seconds": partial(trace, record=False),
        "recording_seconds": partial(trace, record=True),
        "product_seconds": products,
    }
    compiled = {}
    for name, program in programs.items():
        for steps in (SHORT, LONG):
            compiled[name, steps] = jax.jit(partial(program, steps=steps)).lower(arrays).compile()
            yield {}
    times: dict[tuple[str, int], list[float]] = {key: [] for key in compiled}
    # Interleaved, so that a change in the machine's load reaches all of them alike.
    for _ in range(REPEATS):
        for key, executable in compiled.items():
            times[key].append(timed(lambda run=executable: jax.block_until_ready(run(arrays)))[1])
        yield {}
    median = {key: statistics.median(values) for key, values in times.items()}
    costs = {name: (median[name, LONG] - median[name, SHORT]) / (LONG - SHORT) for name in programs}
    yield costs | {"repeats": REPEATS}
