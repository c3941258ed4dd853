"""Running a vectorised program with the axes of every array reversed.

`vmap` puts the batch first, so vector instructions run along one instance's entries. In tiny problems
those are too few, and a call of LAPACK costs more than its arithmetic. Reversed, the batch is the last axis,
and products and factorisations are written out. Any other operation runs as it is, between two transposes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from fastfb_jax.base.restaging import alone
from fastfb_jax.base.struct import PyTree, leaves_and_structure

_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_ENTRYWISE = {
    *("abs", "add", "add_any", "and", "convert_element_type", "copy", "div", "eq", "exp", "ge", "gt"),
    *("integer_pow", "is_finite", "le", "log", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow"),
    *("optimization_barrier", "reduce_precision", "round", "rsqrt", "select_n", "sign", "sqrt", "square"),
    *("stop_gradient", "sub"),
}


def batch_last(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same function of arrays whose first axis is the batch. It loses custom derivative rules."""

    def reversed_inside(*args: PyTree) -> PyTree:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        results = _evaluate(program, *map(_flip, jax.tree.leaves(args)))
        return leaves_and_structure(shapes)[1].unflatten(map(_flip, results))

    return reversed_inside


def _flip(array: Any) -> Any:
    return array if np.ndim(array) < 2 else jnp.transpose(array)


def _evaluate(program: Any, *args: Any) -> list[Any]:
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(_flip, constants), *args], strict=True))

    def read(atom: Any) -> Any:
        return _flip(atom.val) if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        results = _apply(eqn, list(map(read, eqn.invars)))
        values.update(zip(eqn.outvars, results if eqn.primitive.multiple_results else [results], strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(eqn: Any, args: list[Any]) -> Any:
    name, params = eqn.primitive.name, eqn.params
    if name in _ENTRYWISE:
        return eqn.primitive.bind(*args, **params)
    if name in _CALLS:
        return _evaluate(params[_CALLS[name]], *args)
    found = _RULES[name](eqn, *args) if name in _RULES else None
    if found is not None:
        return found
    results = jax.core.eval_jaxpr(alone(eqn), [], *map(_flip, args))
    return list(map(_flip, results)) if eqn.primitive.multiple_results else _flip(results[0])


def _axes(axes: Sequence[int], rank: int) -> list[int]:
    return [rank - 1 - axis for axis in axes]


def _broadcast(eqn: Any, x: Any) -> Any:
    shape = eqn.params["shape"]
    return lax.broadcast_in_dim(x, shape[::-1], _axes(eqn.params["broadcast_dimensions"], len(shape))[::-1])


def _reshape(eqn: Any, x: Any) -> Any:
    old, new = eqn.invars[0].aval.shape, eqn.params["new_sizes"]
    keeps_order = [n for n in old if n != 1] == [n for n in new if n != 1]
    return lax.reshape(x, new[::-1]) if keeps_order and eqn.params["dimensions"] is None else None


def _slice(eqn: Any, x: Any) -> Any:
    starts, limits, strides = (eqn.params[name] for name in ("start_indices", "limit_indices", "strides"))
    return lax.slice(x, starts[::-1], limits[::-1], strides and strides[::-1])


def _squeeze(eqn: Any, x: Any) -> Any:
    return lax.squeeze(x, _axes(eqn.params["dimensions"], x.ndim))


def _transpose(eqn: Any, x: Any) -> Any:
    return lax.transpose(x, _axes(eqn.params["permutation"], x.ndim)[::-1])


def _pad(eqn: Any, x: Any, value: Any) -> Any:
    return lax.pad(x, value, eqn.params["padding_config"][::-1])


def _reduce(eqn: Any, *args: Any) -> Any:
    axes = tuple(sorted(_axes(eqn.params["dimensions"], args[0].ndim)))
    return eqn.primitive.bind(*args, **eqn.params | {"dimensions": axes})


def _plain_reduction(eqn: Any, x: Any) -> Any:
    return eqn.primitive.bind(x, **eqn.params | {"axes": tuple(sorted(_axes(eqn.params["axes"], x.ndim)))})


def _dot(eqn: Any, a: Any, b: Any) -> Any:
    (a_summed, b_summed), (a_batch, b_batch) = eqn.params["dimension_numbers"]
    if len(a_summed) != 1 or not (a.size and b.size):
        return None
    shape = eqn.outvars[0].aval.shape

    def spread(x: Any, summed: Sequence[int], batch: Sequence[int], first_free: int) -> Any:
        """With the summed axis first, and then those of the result."""
        free = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        places = [*range(len(batch)), *range(first_free, first_free + len(free)), len(shape)]
        x = lax.transpose(x, _axes([*batch, *free, *summed], x.ndim)[::-1])
        return lax.broadcast_in_dim(x, (len(x), *shape[::-1]), _axes(places, len(shape) + 1)[::-1])

    terms = spread(a, a_summed, a_batch, len(a_batch)) * spread(b, b_summed, b_batch, a.ndim - 1)
    return _sum(terms)


def _sum(terms: jax.Array) -> jax.Array:
    """Over the first axis. XLA would hand a plain sum to a library, but compiles a joint one."""
    half, zero = len(terms) // 2, np.zeros((), terms.dtype)
    halves = (
        lax.reduce((terms[:half], terms[half : 2 * half]), (zero, zero), _add_pairs, (0,)) if half else ()
    )
    return functools.reduce(lax.add, (*halves, *terms[2 * half :]))


def _add_pairs(left: tuple[Any, Any], right: tuple[Any, Any]) -> tuple[Any, Any]:
    return lax.add(left[0], right[0]), lax.add(left[1], right[1])


def _cholesky(matrix: Any) -> Any:
    """Row j of the reversed factor is column j of L. A pivot that is not positive leaves NaN in the last."""
    order, rows = len(matrix), list[jax.Array]()
    below = np.tri(order, dtype=bool).T.reshape(order, order, *[1] * (matrix.ndim - 2))
    for j in range(order):
        row = matrix[j] - sum(earlier[j : j + 1] * earlier for earlier in rows)
        rows.append(jnp.where(below[j], row * lax.rsqrt(row[j : j + 1]), 0))
    return jnp.stack(rows)


def _lapack(eqn: Any, matrix: Any, sides: Any = None) -> Any:
    return _cholesky(matrix) if sides is None else _substitute(matrix, sides, eqn.params["transpose"])


def _substitute(matrix: Any, sides: Any, transpose: bool) -> Any:
    order, found = len(matrix), dict[int, jax.Array]()
    for i in reversed(range(order)) if transpose else range(order):
        row = matrix[i] if transpose else matrix[:, i]
        found[i] = (sides[:, i] - sum(row[j : j + 1] * x for j, x in found.items())) / row[i : i + 1]
    return jnp.stack([found[i] for i in range(order)], 1)


def _cond(eqn: Any, index: Any, *args: Any) -> Any:
    branches, platforms = eqn.params["branches"], eqn.params.get("branches_platforms")
    if platforms:
        return _evaluate(next(b for b, names in zip(branches, platforms, strict=True) if not names), *args)
    return lax.switch(index, [functools.partial(_evaluate, branch) for branch in branches], *args)


def _while(eqn: Any, *args: Any) -> Any:
    params = eqn.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def going(carry: list[Any]) -> Any:
        return _evaluate(params["cond_jaxpr"], *args[:first], *carry)[0]

    def step(carry: list[Any]) -> list[Any]:
        new, mask = _evaluate(params["body_jaxpr"], *args[first:second], *carry), going(carry)
        if not mask.ndim:
            return new
        return [jnp.where(jnp.broadcast_to(mask, a.shape), a, b) for a, b in zip(new, carry, strict=True)]

    return lax.while_loop(lambda carry: jnp.any(going(carry)), step, list(args[second:]))


def _scan(eqn: Any, *args: Any) -> Any:
    """What is scanned or stacked has one axis more than in the body, and that axis stays first."""
    body = eqn.params["jaxpr"]
    scanned = [np.ndim(x) > aval.ndim for x, aval in zip(args, body.in_avals, strict=True)]
    operands = [jnp.moveaxis(x, -1, 0) if flag else x for x, flag in zip(args, scanned, strict=True)]
    slices = [x[0] if flag else x for x, flag in zip(operands, scanned, strict=True)]
    step = jax.make_jaxpr(functools.partial(_evaluate, body))(*slices)
    results = eqn.primitive.bind(*operands, **eqn.params | {"jaxpr": step})
    return [
        jnp.moveaxis(y, 0, -1) if y.ndim > aval.ndim else y
        for y, aval in zip(results, body.out_avals, strict=True)
    ]


_RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _squeeze,
    "transpose": _transpose,
    "slice": _slice,
    "concatenate": lambda eqn, *xs: lax.concatenate(xs, xs[0].ndim - 1 - eqn.params["dimension"]),
    "pad": _pad,
    "reduce": _reduce,
    **dict.fromkeys(("reduce_sum", "reduce_max", "reduce_min", "reduce_or", "reduce_and"), _plain_reduction),
    "dot_general": _dot,
    "fastfb_lapack": _lapack,
    "cond": _cond,
    "while": _while,
    "scan": _scan,
}
