"""Proving from its program that a function is affine, and dropping what a program does not read."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import partial_eval

from fastfb_jax.base.struct import PyTree
from fastfb_jax.compat import versions
from fastfb_jax.compat.closures import Traced
from fastfb_jax.compat.dependence import _ANNOTATIONS, _ENTRYWISE, _MOVES
from fastfb_jax.compat.fingerprints import Keyed, fingerprint
from fastfb_jax.compat.restaging import CALLS, called, opened

# Linear in one operand at a time.
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}
# Linear in all their floating operands together.
_SUMS = {*_ANNOTATIONS, *_ENTRYWISE, *_MOVES, "optimization_barrier", "scatter", "scatter-add", "scatter-sub"}
_SUMS |= {"reduce_sum", "reduce_window_sum", "cumsum", "fft"}
# Linear in all operands but this one.
_QUOTIENTS = {"div": 1, "triangular_solve": 0}


@versions.optional(otherwise=2)
def degree(function: Traced) -> int:
    """In its last argument: 0 if it is constant, 1 if it is affine, and 2 if no rule here shows either."""
    jaxpr = function.program.value[0]
    *constants, _ = jaxpr.invars
    return 2 if jaxpr.effects else max(_degrees(jaxpr, [0] * len(constants) + [1]))


def _degrees(program: Any, given: Sequence[int]) -> list[int]:
    jaxpr = opened(program)
    known = dict(zip(jaxpr.invars, given, strict=True))

    def read(atom: Any) -> int:
        return 0 if isinstance(atom, core.Literal) else known.get(atom, 0)

    for eqn in jaxpr.eqns:
        if any(inputs := list(map(read, eqn.invars))):
            for result, found in zip(eqn.outvars, _of_equation(eqn, inputs), strict=True):
                known[result] = found if jnp.issubdtype(result.aval.dtype, jnp.inexact) else 2 * bool(found)
    return list(map(read, jaxpr.outvars))


def _of_equation(eqn: Any, inputs: list[int]) -> list[int]:
    name, found = eqn.primitive.name, 2
    if name in CALLS:
        return _degrees(called(eqn), inputs)
    if name == "scan":
        return _of_scan(eqn, inputs)
    if name in _PRODUCTS:
        found = min(sum(inputs), 2)
    elif name in _QUOTIENTS:
        found = 2 if inputs[_QUOTIENTS[name]] else max(inputs)
    elif name == "integer_pow":
        # JAX 0.10.0 writes the derivative of x² as 2·x¹.
        found = inputs[0] if eqn.params["y"] == 1 else 2
    elif name in _SUMS:
        found = max(inputs)
    return [found] * len(eqn.outvars)


def _of_scan(eqn: Any, inputs: list[int]) -> list[int]:
    def unstacked(outer: Any, inner: Any) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

    body = opened(called(eqn))
    # Versions of JAX name these counts differently.
    end, count = unstacked(eqn.invars, body.invars), unstacked(eqn.outvars, body.outvars)
    while True:
        results, carried = _degrees(body, inputs), inputs[end - count : end]
        raised = list(map(max, carried, results))
        if raised == carried:
            return raised + results[count:]
        inputs[end - count : end] = raised


def bound(function: Traced, *leading: PyTree) -> Traced:
    """A function of the last argument alone. It keeps what it reads, so a batch of the rest shares it."""
    jaxpr, *setting = function.program.value
    constants = [*function.constants, *jax.tree.leaves(leading)]
    jaxpr, used = partial_eval.dce_jaxpr(jaxpr, [True], [False] * len(constants) + [True])
    return function.replace(
        constants=[constant for constant, kept in zip(constants, used, strict=False) if kept],
        program=Keyed((jaxpr, *setting), (fingerprint(jaxpr), *setting)),
    )
