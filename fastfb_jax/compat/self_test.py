"""Known answers through each primitive and interpreter here, for a JAX that the tests have not seen.

An internal that has changed its meaning raises nothing, and the stopping rule cannot see a wrong derivative.
"""

import functools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base import batching, platform
from fastfb_jax.compat import affinity, lapack, versions, x64
from fastfb_jax.compat.closures import Traced

_DATA = np.arange(1, 7, dtype=np.float32).reshape(2, 3)


def require_passed() -> None:
    if not versions.is_tested() and (failure := _first_failure()):
        raise RuntimeError(f"A check of JAX's internals failed: {failure}. {versions.advice()}")


@functools.cache
def _first_failure() -> str | None:
    def run() -> str | None:
        with jax.enable_x64(False), jax.transfer_guard("allow"), jax.numpy_dtype_promotion("standard"):
            return next((name for name, got, due in _answers() if not np.allclose(got, due, atol=0)), None)

    # A new thread is outside the caller's transformations and mesh.
    with ThreadPoolExecutor(1) as pool:
        try:
            return pool.submit(run).result()
        except versions.SYMPTOMS as error:
            return repr(error)


def _answers() -> Iterator[tuple[str, Any, Any]]:
    def deferred(a: jax.Array, b: jax.Array) -> jax.Array:
        together = batching.Batch.TOGETHER
        program = batching.Program(lambda shared, _: shared**2, jnp.subtract, together, together)
        return batching.traced_once(lambda _: program, a, a, b)

    def cube(v: jax.Array) -> jax.Array:
        """The large constant would swallow it in float32."""
        staged = Traced(lambda v: (jax.jit(jax.nn.relu)(v) ** 3 + 1e9) - 1e9, v)

        def wide(staged: Traced, v: jax.Array) -> jax.Array:
            staged, v = jax.tree.map(lambda leaf: leaf.astype(np.float64), (staged, v))
            return staged(v).astype(np.float32)

        return x64.call(wide, None, staged, v)

    nested = jax.vmap(jax.vmap(deferred, (None, 0)), (0, 1))
    yield "a batch", jax.jit(nested)(_DATA[0], _DATA), (_DATA[0] ** 2 - _DATA).T
    roots = jax.jit(jax.vmap(lambda v: lapack.cholesky(jnp.diag(v**2)).diagonal()))
    yield "a factorisation", roots(_DATA), _DATA
    yield "a nonlinear function", affinity.degree(Traced(lambda v: v * v[::-1], _DATA[0])), 2
    if platform.whose_code(jax.default_backend()) != "tpu":
        found = jax.jit(jax.vmap(jax.value_and_grad(cube)))(_DATA[0])
        yield "a derivative in float64", found, (_DATA[0] ** 3, 3 * _DATA[0] ** 2)
