"""The choice between the code for a CPU and that for an accelerator.

Both are right on every device, so either can be forced: by `FASTFB_PLATFORM`, or for a while by `forced`.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

Result = TypeVar("Result")


def _checked(name: str | None) -> str | None:
    if name not in (None, "cpu", "accelerator"):
        raise ValueError(f'FASTFB_PLATFORM must be "cpu", "accelerator" or empty, but is {name!r}.')
    return name


# JAX's caches are keyed by it.
_forced = jax.make_user_context(_checked(os.environ.get("FASTFB_PLATFORM") or None))


def forced(name: str | None) -> Any:
    """A context in which programs are staged for `"cpu"` or `"accelerator"`, whichever device runs them."""
    return _forced(_checked(name))


def choose(*, cpu: Callable[[], Result], accelerator: Callable[[], Result]) -> Result:
    """Both are staged, and the choice is made when the program is lowered."""
    if _forced.value is not None:
        return cpu() if _forced.value == "cpu" else accelerator()
    return lax.platform_dependent(cpu=cpu, default=accelerator)
