"""What JAX's tracing state and types show."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

with jax.core.eval_context():
    _EVALUATING = get_opaque_trace_state()


def is_eager() -> bool:
    """Whether no transformation is in force, so that results are known at once."""
    return get_opaque_trace_state() == _EVALUATING


def evaluating(now: bool) -> Any:
    """If `now`, a context in which operations on known values run at once, even under `jit`."""
    return jax.core.eval_context() if now else contextlib.nullcontext()


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def constant_in(value: Any) -> Any:
    """The value that a tracer stands for, if it holds one. Anything else is returned as it is."""
    return value.get_const() if is_tracer(value) else value


def varying_axes_of(aval: Any) -> frozenset[Any]:
    """The axes of `shard_map` along which a value of this type differs between devices."""
    return aval.mat.varying if hasattr(aval, "mat") else aval.vma


def staged(
    function: Callable[..., Any], leaves: list[Any], *rest: Any
) -> tuple[Callable[..., Any], list[Any]]:
    """The function, traced once and for all, and the leaves with `None` for each that it does not read."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(leaves, *rest)
    atoms = [*(atom for eqn in program.jaxpr.eqns for atom in eqn.invars), *program.jaxpr.outvars]
    read = set(map(id, atoms))

    def call(leaves: list[Any], *rest: Any) -> Any:
        results = jax.core.eval_jaxpr(program.jaxpr, program.consts, *leaves, *jax.tree.leaves(rest))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    pairs = zip(leaves, program.jaxpr.invars, strict=False)
    return call, [leaf if id(var) in read else None for leaf, var in pairs]
