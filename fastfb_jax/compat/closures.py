"""Users' callables as pytrees, so that what they close over is compiled once and differentiated."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from fastfb_jax.base import ambient, loops, platform
from fastfb_jax.base.struct import PyTree, Struct, instances, map_nodes, static
from fastfb_jax.compat import restaging
from fastfb_jax.compat.fingerprints import Keyed, fingerprint, holds_check, holds_traced_value, key_of

# Pickles name this class in this module.
_Keyed = Keyed


class Opaque(Struct):
    """Any Python object as a pytree: the arrays that it exposes are leaves, and the rest is structure."""

    arrays: list[Any]
    rest: Keyed = static()

    def __init__(self, value: Any) -> None:
        leaves, treedef = jax.tree.flatten(value)
        self.arrays = [leaf if isinstance(leaf, jax.Array | np.ndarray | float) else None for leaf in leaves]
        others = [leaf if array is None else None for leaf, array in zip(leaves, self.arrays, strict=True)]
        self.rest = Keyed((treedef, others), (treedef, *map(key_of, others)))

    @property
    def value(self) -> Any:
        """The wrapped object."""
        treedef, others = self.rest.value
        return treedef.unflatten(a if b is None else b for a, b in zip(self.arrays, others, strict=True))

    def __call__(self, *args: Any) -> Any:
        with ambient.as_the_user_set():
            return self.value(*args)


def holds_opaque(tree: PyTree) -> bool:
    """Whether part of the tree may hide arrays in a closure."""
    return bool(instances(Opaque, tree))


class Traced(loops.Typed):
    """A function staged at fixed argument shapes. Everything it closed over is a leaf.

    Two that compute alike have equal structure, so a fresh lambda does not compile afresh.
    """

    constants: list[Any]
    program: Keyed = static()
    checks: bool = static(default=False)  # whether a call keeps `checkify.check`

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
        setting = treedef, jax.sharding.get_abstract_mesh(), jax.enable_x64.value
        with jax.default_matmul_precision("highest"):
            self.program = Keyed((jaxpr, *setting), (fingerprint(jaxpr), *setting))

    @property
    def follows_its_arguments(self) -> bool:
        """Whether all of it can run in another dtype than it was staged in."""
        return not any(map(restaging.keeps_its_dtype, restaging.equations(self.program.value[0])))

    @property
    def hides_traced_value(self) -> bool:
        """Whether a custom derivative rule closes over a traced value, which is then no leaf."""
        return holds_traced_value(self.program.key)

    @property
    def has_checks(self) -> bool:
        return holds_check(self.program.key)

    @property
    def has_effects(self) -> bool:
        """Other than checks."""
        return any(type(effect).__name__ != "ErrorEffect" for effect in self.program.value[0].effects)

    @property
    def _has_products(self) -> bool:
        return any(eqn.primitive.name == "dot_general" for eqn in restaging.equations(self.program.value[0]))

    def without_rules(self, *args: PyTree) -> PyTree:
        """The same result, computed in a way that JAX differentiates by its own rules."""
        jaxpr, treedef, _, x64 = self.program.value
        change = restaging.Change({}, unsharded=False, x64=x64, rules=False)
        return treedef.unflatten(restaging.evaluate(change, jaxpr, *self.constants, *jax.tree.leaves(args)))

    def __call__(self, *args: PyTree) -> PyTree:
        """Run in the dtype of the arguments, to which the constants must have been converted."""
        jaxpr, treedef, mesh, x64 = self.program.value
        values = [*self.constants, *jax.tree.leaves(args)]
        current = jax.sharding.get_abstract_mesh()
        dtypes = restaging.float_types(jaxpr.invars[-1].aval.dtype, jax.typeof(values[-1]).dtype)
        checks = self.checks or not self.has_checks
        unsharded, precision = bool(current.auto_axes and current != mesh), platform.full_precision()
        change = restaging.Change(dtypes, unsharded, x64, checks=checks, precision=precision)
        if not unsharded:
            values = [loops.varying_as(v, var.aval) for v, var in zip(values, jaxpr.invars, strict=True)]
        if unsharded or dtypes or not checks or (precision != "highest" and self._has_products):
            return treedef.unflatten(restaging.evaluate(change, jaxpr, *values))
        return treedef.unflatten(jax.core.eval_jaxpr(jaxpr, [], *values))


def with_checks(tree: PyTree) -> PyTree:
    """The tree, whose staged functions now run their `checkify.check`."""
    return map_nodes(Traced, lambda node: node.replace(checks=True), tree)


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
