"""JAX's strict settings, which are meant for the user's code and not for the solver's."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

from fastfb_jax.compat import versions

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_users_promotion = contextvars.ContextVar[Any]("users_promotion", default=None)


def relaxed(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function` with standard dtype promotion and no transfer guard. Its errors name an untested JAX.

    Each entry point needs it, and so does each rule that JAX calls after the entry point has returned.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        promotion = jax.numpy_dtype_promotion.value
        guards = jax.transfer_guard_host_to_device.value, jax.transfer_guard_device_to_host.value
        try:
            if promotion == "standard" and all(guard in (None, "allow") for guard in guards):
                return function(*args, **kwargs)
            with _instead_of(promotion), jax.numpy_dtype_promotion("standard"), jax.transfer_guard("allow"):
                return function(*args, **kwargs)
        except versions.SYMPTOMS as error:
            versions.annotate(error)
            raise

    return wrapped


@contextlib.contextmanager
def _instead_of(promotion: Any) -> Iterator[None]:
    token = _users_promotion.set(promotion)
    try:
        yield
    finally:
        _users_promotion.reset(token)


def as_the_user_set() -> Any:
    """A context with the promotion that `relaxed` replaced."""
    return jax.numpy_dtype_promotion(_users_promotion.get() or jax.numpy_dtype_promotion.value)
