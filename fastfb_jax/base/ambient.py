"""JAX's strict settings, which are meant for the user's code and not for the solver's."""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_users_promotion = contextvars.ContextVar[Any]("users_promotion", default=None)


def relaxed(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function` with standard dtype promotion and no transfer guard.

    Each entry point needs it, and so does each rule that JAX calls after the entry point has returned.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        promotion = jax.numpy_dtype_promotion.value
        guards = jax.transfer_guard_host_to_device.value, jax.transfer_guard_device_to_host.value
        if promotion == "standard" and all(guard in (None, "allow") for guard in guards):
            return function(*args, **kwargs)
        token = _users_promotion.set(promotion)
        try:
            with jax.numpy_dtype_promotion("standard"), jax.transfer_guard("allow"):
                return function(*args, **kwargs)
        finally:
            _users_promotion.reset(token)

    return wrapped


def as_the_user_set() -> Any:
    """A context with the promotion that `relaxed` replaced."""
    return jax.numpy_dtype_promotion(_users_promotion.get() or jax.numpy_dtype_promotion.value)
