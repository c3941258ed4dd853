"""Users' callables as pytrees, so that what they close over is compiled once and differentiated."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from fastfb_jax.base import loops, relaxing
from fastfb_jax.base.struct import PyTree, Struct, instances, static


class _Keyed:
    """Carries a value through a tree's structure, compared by a key."""

    def __init__(self, value: Any, key: Hashable) -> None:
        self.value, self.key, self._hash = value, key, hash(key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Keyed) and self.key == other.key

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return type(self.value).__name__


def _key(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return str(type(value)), value


class Opaque(Struct):
    """Any Python object as a pytree: the arrays that it exposes are leaves, and the rest is structure."""

    arrays: list[Any]
    rest: _Keyed = static()

    def __init__(self, value: Any) -> None:
        leaves, treedef = jax.tree.flatten(value)
        self.arrays = [leaf if isinstance(leaf, jax.Array | np.ndarray | float) else None for leaf in leaves]
        others = [leaf if array is None else None for leaf, array in zip(leaves, self.arrays, strict=True)]
        self.rest = _Keyed((treedef, others), (treedef, *map(_key, others)))

    @property
    def value(self) -> Any:
        """The wrapped object."""
        treedef, others = self.rest.value
        return treedef.unflatten(a if b is None else b for a, b in zip(self.arrays, others, strict=True))

    def __call__(self, *args: Any) -> Any:
        return self.value(*args)


def holds_opaque(tree: PyTree) -> bool:
    """Whether part of the tree may hide arrays in a closure."""
    return bool(instances(Opaque, tree))


class Traced(loops.Typed):
    """A function staged at fixed argument shapes. Everything it closed over is a leaf.

    Two that compute alike have equal structure, so a fresh lambda does not compile afresh.
    """

    constants: list[Any]
    program: _Keyed = static()

    def __init__(self, function: Callable[..., Any], *examples: PyTree) -> None:
        # The lambda defeats JAX's trace cache, which would miss a change in a closed-over value.
        with jax.default_matmul_precision("highest"):
            closed, result = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(
                *_typed(examples)
            )
        treedef = jax.tree.structure(result)
        self.constants = [c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts]
        jaxpr, literals = _hoist_literals(closed.jaxpr)
        self.constants.extend(literals)
        mesh = jax.sharding.get_abstract_mesh()
        self.program = _Keyed((jaxpr, treedef, mesh), (_fingerprint(jaxpr), treedef, mesh))

    def __call__(self, *args: PyTree) -> PyTree:
        jaxpr, treedef, mesh = self.program.value
        values = [*self.constants, *jax.tree.leaves(args)]
        current = jax.sharding.get_abstract_mesh()
        if current.auto_axes and current != mesh:
            return treedef.unflatten(relaxing.evaluate(jaxpr, *values))
        values = [loops.varying_as(value, var.aval) for value, var in zip(values, jaxpr.invars, strict=True)]
        return treedef.unflatten(jax.core.eval_jaxpr(jaxpr, [], *values))


def _typed(examples: PyTree) -> PyTree:
    """Under `shard_map`, the arguments will differ between devices."""
    if not loops.manual_axes():
        return examples

    def example(leaf: Any) -> Any:
        return jax.numpy.zeros(leaf.shape, leaf.dtype) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf

    return loops.varying(jax.tree.map(example, examples))


def _hoist_literals(jaxpr: core.Jaxpr) -> tuple[core.Jaxpr, list[Any]]:
    """Turn constants and closed-over Python floats into leading arguments."""
    variables, values = [], []

    def hoist(atom: Any) -> Any:
        if not hasattr(atom, "val") or atom.aval.dtype.kind != "f":
            return atom
        variables.append(core.Var(atom.aval))
        values.append(np.asarray(atom.val, atom.aval.dtype))
        return variables[-1]

    # Only in arithmetic: a literal exponent or branch value can select a safer derivative rule.
    equations = [
        eqn.replace(invars=[hoist(atom) for atom in eqn.invars])
        if eqn.primitive.name in ("add", "sub", "mul", "div")
        else eqn
        for eqn in jaxpr.eqns
    ]
    arguments = [*jaxpr.constvars, *variables, *jaxpr.invars]
    debug_info = jaxpr.debug_info._replace(arg_names=None)
    return core.Jaxpr([], arguments, jaxpr.outvars, equations, jaxpr.effects, debug_info), values


def _fingerprint(item: Any) -> Hashable:
    """A key that is equal for programs that compute the same thing."""
    if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
        return _program_fingerprint(getattr(item, "jaxpr", None) or item), _fingerprint(
            getattr(item, "consts", ())
        )
    if isinstance(item, tuple | list):
        return tuple(map(_fingerprint, item))
    if isinstance(item, np.ndarray):
        return item.shape, item.dtype, item.tobytes()
    if hasattr(item, "call_wrapped"):
        # A custom derivative rule is wrapped anew at each trace; its source line identifies it.
        return item.debug_info.func_src_info
    return _key(item)


def _program_fingerprint(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return _fingerprint(np.asarray(atom.val)), atom.aval
        return numbers.setdefault(atom, len(numbers)), atom.aval

    def names(atoms: Any) -> Hashable:
        return tuple(map(name, atoms))

    inputs = names([*jaxpr.constvars, *jaxpr.invars])
    body = tuple(
        (eqn.primitive, names(eqn.invars), names(eqn.outvars), _fingerprint(sorted(eqn.params.items())))
        for eqn in jaxpr.eqns
    )
    return inputs, body, names(jaxpr.outvars)
