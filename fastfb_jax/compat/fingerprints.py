"""Keys that are equal only for staged programs that compute the same values and the same derivatives."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from fastfb_jax.compat import restaging

# A rule may call functions with rules of their own. A longer chain than this is not compared.
_DEEPEST_RULE = 4
# A larger array on a device is compared by identity, and not fetched.
_LARGEST_FETCHED = 2**16


class Keyed:
    """Carries a value through a tree's structure, compared by a key."""

    def __init__(self, value: Any, key: Hashable) -> None:
        self.value, self.key, self._hash = value, key, hash(key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and self.key == other.key

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return type(self.value).__name__


def key_of(value: Any) -> Hashable:
    """The value if it can be hashed, and else its identity, which the key keeps from being reused."""
    try:
        hash(value)
    except TypeError:
        return Keyed(value, id(value))
    return str(type(value)), value


RuleKey = Callable[[core.JaxprEqn], Hashable]


def fingerprint(program: Any) -> Hashable:
    return _fingerprint(program, _rule_key(()))


class _TracedValue:
    """Stands for a value that a rule has closed over, and that is not known yet."""


def holds_traced_value(key: Hashable) -> bool:
    return any(map(holds_traced_value, key)) if isinstance(key, tuple) else isinstance(key, _TracedValue)


def holds_check(key: Hashable) -> bool:
    if isinstance(key, tuple):
        return any(map(holds_check, key))
    return isinstance(key, core.Primitive) and key.name == "check"


def _rule_key(callers: tuple[Hashable, ...]) -> RuleKey:
    """Keys for custom derivative rules, by what they compute. A fresh `object()` equals nothing else."""

    def key(eqn: core.JaxprEqn) -> Hashable:
        try:
            rule, _ = restaging.stage_rule(eqn)
        except Exception:  # A rule that cannot be staged fails again where it is needed, if it ever is.
            return object()
        outline = _fingerprint(rule, lambda _: None)
        # Most rules call their own function.
        if outline in callers:
            return callers.index(outline)
        return (
            _fingerprint(rule, _rule_key((*callers, outline))) if len(callers) < _DEEPEST_RULE else object()
        )

    return key


def _fingerprint(item: Any, rule_key: RuleKey) -> Hashable:
    if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
        jaxpr, constants = getattr(item, "jaxpr", None) or item, getattr(item, "consts", ())
        return _program_fingerprint(jaxpr, rule_key), tuple(map(_array_key, constants))
    if isinstance(item, tuple | list):
        return tuple(_fingerprint(part, rule_key) for part in item)
    return _array_key(item) if isinstance(item, np.ndarray) else key_of(item)


def _array_key(array: Any) -> Hashable:
    if isinstance(array, jax.core.Tracer):
        return _TracedValue()
    if isinstance(array, jax.Array):
        plain = not jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)
        if not (plain and array.size <= _LARGEST_FETCHED and array.is_fully_addressable):
            return Keyed(array, id(array))
    array = np.asarray(array)
    return array.shape, array.dtype, array.tobytes()


def _program_fingerprint(jaxpr: Any, rule_key: RuleKey) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return _array_key(atom.val), atom.aval
        return numbers.setdefault(atom, len(numbers)), atom.aval

    def names(atoms: Any) -> Hashable:
        return tuple(map(name, atoms))

    def parameters(eqn: core.JaxprEqn) -> Hashable:
        if eqn.primitive.name in restaging.CUSTOM_RULES:
            return _fingerprint(eqn.params["call_jaxpr"], rule_key), rule_key(eqn)
        return _fingerprint(sorted(eqn.params.items()), rule_key)

    inputs = names([*jaxpr.constvars, *jaxpr.invars])
    body = tuple(
        (eqn.primitive, names(eqn.invars), names(eqn.outvars), parameters(eqn)) for eqn in jaxpr.eqns
    )
    return inputs, body, names(jaxpr.outvars)
