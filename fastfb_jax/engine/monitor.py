"""Calls to the host that show how a solve is going."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from fastfb_jax.base.loops import across_batch
from fastfb_jax.base.struct import Struct


class Monitor(Struct):
    """Hears of each check and of the end, on the host. Its arrays are leaves, so new ones compile nothing."""

    def update(self, steps: Any, residual: Any) -> None:
        raise NotImplementedError

    def close(self, steps: Any, residual: Any) -> None:
        pass


def update(monitor: Monitor | None, running: jax.Array, steps: jax.Array, residual: jax.Array) -> None:
    """A vectorised batch also steps its finished instances, whose results are thrown away."""
    if monitor is not None:
        _send(type(monitor).update, monitor, jnp.where(running, steps, 0), jnp.where(running, residual, 0))


def close(monitor: Monitor | None, steps: jax.Array, residual: jax.Array) -> None:
    if monitor is not None and type(monitor).close is not Monitor.close:
        _send(type(monitor).close, monitor, steps, residual)


def _send(method: Callable[..., None], monitor: Monitor, steps: jax.Array, residual: jax.Array) -> None:
    # Under `vmap`, JAX would repeat the callback for each instance. One call reports the worst of them.
    jax.debug.callback(method, monitor, across_batch(jnp.max, steps), across_batch(jnp.max, residual))
