"""The choice between the code for a CPU and that for an accelerator.

Both are right on every device, so either can be forced: by `FASTFB_PLATFORM`, or for a while by `forced`.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from fastfb_jax.compat.deferred import Target
from fastfb_jax.compat.x64 import lacks_float64

Result = TypeVar("Result")

PLATFORMS = ("cpu", "gpu", "tpu")


def _checked(name: str | None) -> str | None:
    if name not in (None, "cpu", "accelerator"):
        raise ValueError(f'FASTFB_PLATFORM must be "cpu", "accelerator" or empty, but is {name!r}.')
    return name


# JAX's caches are keyed by these.
_forced = jax.make_user_context(_checked(os.environ.get("FASTFB_PLATFORM") or None))
_target = jax.make_user_context(None)
_device = jax.make_user_context(None)


def forced(name: str | None) -> Any:
    """A context in which programs are staged for `"cpu"` or `"accelerator"`, whichever device runs them."""
    return _forced(_checked(name))


def forced_name() -> str | None:
    return _forced.value


def lowering_for(target: Target) -> Any:
    """A context for tracing a program whose target is known."""
    return _target(target)


def target() -> Target | None:
    return _target.value


def full_precision() -> str:
    """The setting at which products keep all digits. A GPU's default for float32 keeps three.

    A CPU's keeps all. At any other, JAX 0.12.2 multiplies a matrix with a vector up to twenty times slower.
    """
    device = _target.value.platform if _target.value else _device.value
    return "default" if device == "cpu" else "highest"


def with_known_precision(function: Callable[[], Result]) -> Result:
    """Where the target is unknown, this stages `function` once more, with a CPU's `full_precision`."""

    def on_a_cpu() -> Result:
        with _device("cpu"):
            return function()

    return lax.platform_dependent(cpu=on_a_cpu, default=function)


def whose_code(device: str) -> str:
    """The one of `PLATFORMS` whose code runs on a kind of device. One without float64 always gets a TPU's."""
    if lacks_float64(device):
        return "tpu"
    return "cpu" if (_forced.value or device) == "cpu" else "gpu"


def known() -> str | None:
    """Whose code is being staged, if that is settled before lowering."""
    return _forced.value or (_target.value and _target.value.platform)


def choose(*, cpu: Callable[[], Result], accelerator: Callable[[], Result]) -> Result:
    """Unless the target is known, both are staged, and the choice is made when the program is lowered."""
    if (name := known()) is None:
        return lax.platform_dependent(cpu=cpu, default=accelerator)
    return cpu() if name == "cpu" else accelerator()
