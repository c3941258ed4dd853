"""Conversion and checking of arguments. Errors name the argument; traced values pass unchecked."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from fastfb_jax.base.struct import PyTree
from fastfb_jax.compat import tracing


def known_value(array: Any) -> np.ndarray | None:
    """Under `jit`, NumPy's arrays may turn into tracers that still hold them. Sharded arrays stay put."""
    array = tracing.constant_in(array)
    if (
        array is None
        or tracing.is_tracer(array)
        or (isinstance(array, jax.Array) and not array.is_fully_replicated)
    ):
        return None
    return np.asarray(array)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf's value is unknown until the compiled program runs."""
    return any(map(tracing.is_tracer, jax.tree.leaves(tree)))


def as_number(name: str, value: Any, real: bool = False) -> Any:
    """Return an array, or a Python float or complex, whose weak type follows the problem's dtype."""
    if type(value) in (int, float):
        return float(value)
    if type(value) is complex and not real:
        return value
    numbers = "real numbers" if real else "real numbers or complex ones"
    if not isinstance(value, jax.Array):
        try:
            value = np.asarray(value)
        except (ValueError, TypeError, jax.errors.TracerArrayConversionError) as error:
            if not is_traced(value):
                raise TypeError(f"{name} must be a rectangular array of {numbers}.") from error
            value = jax.numpy.asarray(value)
    if value.dtype.kind not in ("fiub" if real else "fiubc") and value.dtype != jax.numpy.bfloat16:
        raise TypeError(f"{name} must hold {numbers}, but has dtype {value.dtype}.")
    return value


def as_real(name: str, value: Any) -> Any:
    return as_number(name, value, real=True)


def as_number_tree(name: str, tree: PyTree, real: bool = False) -> PyTree:
    """Apply `as_number` to each array of a pytree. A nested list of plain numbers is one array."""
    if tree is None:
        raise TypeError(f"{name} must hold real numbers, but is None.")
    return jax.tree.map(lambda leaf: as_number(name, leaf, real), tree, is_leaf=_is_list_of_numbers)


def as_real_tree(name: str, tree: PyTree) -> PyTree:
    return as_number_tree(name, tree, real=True)


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(
        isinstance(item, int | float | complex | np.generic) or _is_list_of_numbers(item) for item in node
    )


def require(name: str, value: PyTree, holds: Callable[[Any], Any], expectation: str) -> None:
    """Raise "`name` must be `expectation`" unless `holds` is true of every entry that is known."""
    for leaf in jax.tree.leaves(value):
        if not is_traced(leaf) and not np.all(holds(np.asarray(leaf))):
            found = f", but is {float(leaf):g}" if np.ndim(leaf) == 0 else " in every entry"
            raise ValueError(f"{name} must be {expectation}{found}.")


def as_scalar(name: str, value: Any, holds: Callable[[Any], Any], expectation: str) -> Any:
    """Return one real number that meets a condition."""
    value = as_real(name, value)
    if np.ndim(value) != 0:
        raise ValueError(f"{name} must be a scalar, but has shape {np.shape(value)}.")
    require(name, value, holds, expectation)
    return value


def as_positive(name: str, value: Any) -> Any:
    """Return a positive finite scalar. `None`, which asks for a default, passes through."""
    if value is None:
        return None
    return as_scalar(name, value, lambda v: (v > 0) & (v < np.inf), "positive and finite")


def as_weight(name: str, value: PyTree) -> PyTree:
    """Return non-negative weights. NaN is left for `solve` to report as the instance's fault."""
    value = as_real_tree(name, value)
    require(name, value, lambda v: ~(v < 0), "non-negative")
    return value


def as_switch(name: str, value: Any) -> bool | None:
    """Return a choice that fixes the compiled program. `None` asks for the default."""
    if not isinstance(value, bool | np.bool_ | None):
        raise TypeError(f"{name} must be True, False or None, but is {value!r}.")
    return None if value is None else bool(value)


def as_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return an integer that is known when the program is compiled."""
    if is_traced(value):
        raise TypeError(f"{name} fixes the compiled program, so it must be a Python int, not traced.")
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an int, but is {value!r}.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {value}.")
    return int(value)
