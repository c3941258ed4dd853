"""Calls to the host that show how a solve is going."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from fastfb_jax.base.closures import Opaque
from fastfb_jax.base.struct import Struct
from fastfb_jax.engine.batching import across_batch


class Monitor(Struct):
    """Hears of each check and of the end, on the host. Its arrays are leaves, so new ones compile nothing."""

    # What `progress=True` stands for. The progress bar sets it, because it lives in a layer above.
    default: ClassVar[Callable[[], "Monitor"]]

    def update(self, steps: Any, residual: Any) -> None:
        raise NotImplementedError

    def close(self, steps: Any, residual: Any) -> None:
        pass


class _Callback(Monitor):
    function: Opaque

    def update(self, steps: Any, residual: Any) -> None:
        self.function(steps, residual)


def as_monitor(progress: Any) -> Monitor | None:
    if progress is None or isinstance(progress, bool):
        return Monitor.default() if progress else None
    if isinstance(progress, Monitor):
        return progress
    if not callable(progress) or progress is Monitor.default:
        raise TypeError(
            f"progress must be True, progress_bar() or a function of (steps, residual), but is {progress!r}."
        )
    return _Callback(Opaque(progress))


def update(monitor: Monitor | None, steps: jax.Array, residual: jax.Array) -> None:
    if monitor is not None:
        _send(type(monitor).update, monitor, steps, residual)


def close(monitor: Monitor | None, steps: jax.Array, residual: jax.Array) -> None:
    if monitor is not None and type(monitor).close is not Monitor.close:
        _send(type(monitor).close, monitor, steps, residual)


def _send(method: Callable[..., None], monitor: Monitor, steps: jax.Array, residual: jax.Array) -> None:
    # Under `vmap`, JAX would repeat the callback for each instance. One call reports the worst of them.
    jax.debug.callback(method, monitor, across_batch(jnp.max, steps), across_batch(jnp.max, residual))
