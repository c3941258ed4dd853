"""The pattern of a linear function, read from its program.

Each array that depends on the argument is followed as a Boolean matrix, with a row for each of its entries
that lists what the entry reads. Indices are evaluated. Other constants count as nonzero, whatever they hold.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.extend import core
from scipy.sparse import csr_array

from fastfb_jax.base import settings
from fastfb_jax.base.checks import known_value
from fastfb_jax.compat import versions
from fastfb_jax.compat.closures import Traced
from fastfb_jax.compat.fingerprints import Keyed
from fastfb_jax.compat.restaging import CALLS, CUSTOM_RULES, called, opened

Pattern = TypeVar("Pattern")

# A function's pattern may have this many nonzeros, and an array inside it so many times more.
MAX_FUNCTION_NONZEROS = 2**19
INTERMEDIATE_EXCESS = 8
# A larger convolution leaves little sparsity in a factor.
MAX_STENCIL = 32

# An array is its reads, its known integers or Booleans, or `None` for any other constant.
Value: TypeAlias = csr_array | np.ndarray | None

_CALLS = CALLS + CUSTOM_RULES
_ANNOTATIONS = {"copy", "copy_p", "name", "pvary", "reshard", "sharding_constraint"}
_ENTRYWISE = {"add", "add_any", "sub", "neg", "mul", "div", "convert_element_type", "select_n"}
_ENTRYWISE |= {"complex", "real", "imag", "conj", "integer_pow"}
# These only move the entries of the operands in a slice. The other operands are indices.
_MOVES = {
    **dict.fromkeys(("broadcast_in_dim", "reshape", "rev", "slice", "split", "squeeze", "tile"), slice(None)),
    **dict.fromkeys(("concatenate", "pad", "stack", "transpose", "unstack"), slice(None)),
    "gather": slice(1),
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "select_n": slice(1, None),
}


class _Unreadable(Exception):
    """The program has an operation without a rule, or is not sparse."""


@versions.optional(otherwise=None)
def pattern_of(function: Traced, shape: tuple[int, int], build: Callable[..., Pattern]) -> Pattern | None:
    """`build(rows, columns, shape)` of a function of one vector, unless it is dense, huge or unreadable."""
    if function.hides_traced_value:
        return None
    indices = [_known_index(c) for c in function.constants]
    key = function.program, tuple(None if c is None else c.tobytes() for c in indices)
    return _pattern(Keyed((function.program.value[0], indices), key), shape, build)


@versions.optional(otherwise=False)
def is_entrywise(function: Traced) -> bool:
    """Whether a function of one vector is seen to scale each entry in its place, as a mask does."""
    jaxpr = function.program.value[0]
    size = jaxpr.invars[-1].aval.size

    def stays(jaxpr: core.Jaxpr, read: set[Any]) -> bool:
        for eqn in jaxpr.eqns:
            name = eqn.primitive.name
            reads = [not isinstance(v, core.Literal) and v in read for v in eqn.invars]
            if not any(reads):
                continue
            read.update(eqn.outvars)
            if name in _CALLS:
                inner = opened(called(eqn))
                in_place = stays(inner, set(itertools.compress(inner.invars, reads)))
            else:
                in_place = name in _ENTRYWISE | _ANNOTATIONS or (
                    name == "reshape" and not eqn.params["dimensions"]
                )
            if not (in_place and all(getattr(v.aval, "size", None) == size for v in eqn.outvars)):
                return False
        return True

    return jaxpr.outvars[0].aval.size == size and stays(jaxpr, {jaxpr.invars[-1]})


def _is_index(array: Any) -> bool:
    return isinstance(array.dtype, np.dtype) and array.dtype.kind in "biu"


def _known_index(array: Any) -> np.ndarray | None:
    kind = jax.typeof(array)
    value = known_value(array) if _is_index(kind) else None
    return None if value is None else value.astype(kind.dtype)


@functools.lru_cache(settings.CACHED_ANALYSES)
def _pattern(program: Keyed, shape: tuple[int, int], build: Callable[..., Pattern]) -> Pattern | None:
    (jaxpr, constants), no_mesh = program.value, jax.sharding.AbstractMesh((), ())
    try:
        _limit(max(shape), 1)
        with jax.core.eval_context(), jax.sharding.use_abstract_mesh(no_mesh):
            (reads,) = _run(jaxpr, [*constants, scipy.sparse.eye_array(shape[1], dtype=bool, format="csr")])
    except _Unreadable:
        return None
    most = min(MAX_FUNCTION_NONZEROS, math.prod(shape) / settings.NONZERO_COST)
    if not (isinstance(reads, csr_array) and 0 < reads.nnz <= most):
        return None
    rows, columns = reads.sorted_indices().nonzero()
    return build(rows, columns, shape)


def _limit(count: int, excess: int = INTERMEDIATE_EXCESS) -> None:
    if count > excess * MAX_FUNCTION_NONZEROS:
        raise _Unreadable


def _run(jaxpr: core.Jaxpr, arguments: Sequence[Value]) -> list[Value]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

    def read(atom: Any) -> Value:
        if isinstance(atom, core.Literal):
            return _known_index(atom.val)
        return values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, _apply(eqn, [read(atom) for atom in eqn.invars]), strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(eqn: Any, inputs: list[Any]) -> list[Any]:
    name = eqn.primitive.name
    if name in _CALLS:
        constants = [_known_index(c) for c in getattr(called(eqn), "consts", ())]
        return _run(opened(called(eqn)), [*constants, *inputs])
    if name in _ANNOTATIONS:
        return inputs
    if not any(isinstance(value, csr_array) for value in inputs):
        known = all(value is not None for value in inputs) and all(_is_index(v.aval) for v in eqn.outvars)
        plain = not (eqn.effects or name == "axis_index" or any(core.jaxprs_in_params(eqn.params)))
        return _evaluate(eqn, inputs) if known and plain else [None] * len(eqn.outvars)
    for variable in eqn.outvars:
        _limit(variable.aval.size)
    if name in _MOVES and (name not in _ENTRYWISE or inputs[0] is not None):
        return _moved(eqn, inputs, _MOVES[name])
    if name not in _RULES:
        raise _Unreadable
    return [_RULES[name](eqn, inputs)]


def _evaluate(eqn: Any, inputs: Sequence[Any], **changed: Any) -> list[np.ndarray]:
    changed |= {"sharding": None, "out_sharding": None}
    found = eqn.primitive.bind(*inputs, **{name: changed.get(name, v) for name, v in eqn.params.items()})
    return [np.asarray(array) for array in (found if eqn.primitive.multiple_results else [found])]


def _numbers(atom: Any, dtype: Any = np.int32) -> np.ndarray:
    """Of an array's entries. They start at 1, so that 0 can stand for a constant."""
    return np.arange(1, atom.aval.size + 1, dtype=dtype).reshape(atom.aval.shape)


def _linked(targets: np.ndarray, sources: np.ndarray, size: int, reads: csr_array) -> csr_array:
    """The reads of an array whose entries with the first numbers add up the entries with the second."""
    targets, sources = (
        np.rint(v).astype(np.int64).ravel() - 1 for v in np.broadcast_arrays(targets, sources)
    )
    targets, sources = (v[(targets >= 0) & (sources >= 0)] for v in (targets, sources))
    _limit(np.diff(reads.indptr)[sources].sum())
    return csr_array((np.ones(len(targets), bool), (targets, sources)), shape=(size, reads.shape[0])) @ reads


def _taken(sources: np.ndarray, reads: csr_array) -> csr_array:
    return _linked(np.arange(1, sources.size + 1), sources.ravel(), sources.size, reads)


def _union(parts: Sequence[csr_array]) -> csr_array:
    _limit(sum(part.nnz for part in parts))
    return sum(parts[1:], parts[0])


def _moved(eqn: Any, inputs: list[Any], moving: slice) -> list[csr_array]:
    """The operation itself is run on the entries' numbers."""
    arguments, stack = list(inputs), list[csr_array]()
    for place in range(len(inputs))[moving]:
        arguments[place] = np.zeros(eqn.invars[place].aval.shape, np.int32)
        if isinstance(inputs[place], csr_array):
            arguments[place] += _numbers(eqn.invars[place]) + sum(reads.shape[0] for reads in stack)
            stack.append(inputs[place])
    if not all(isinstance(argument, np.ndarray) for argument in arguments):
        raise _Unreadable
    # What a gather fills in is a constant.
    moved = _evaluate(eqn, arguments, fill_value=0)
    return [_taken(sources, scipy.sparse.vstack(stack, "csr")) for sources in moved]


def _entrywise(eqn: Any, inputs: list[Any]) -> csr_array:
    pairs = [
        (atom, value) for atom, value in zip(eqn.invars, inputs, strict=True) if isinstance(value, csr_array)
    ]
    return _union(
        [_taken(np.broadcast_to(_numbers(a), eqn.outvars[0].aval.shape), reads) for a, reads in pairs]
    )


def _summed(numbers: np.ndarray, kept: Sequence[int], reads: csr_array) -> csr_array:
    """Over all axes but these, which come in this order."""
    size = math.prod(numbers.shape[axis] for axis in kept)
    sources = np.moveaxis(numbers, kept, range(len(kept))).reshape(size, numbers.size // max(size, 1))
    return _linked(np.arange(1, size + 1)[:, None], sources, size, reads)


def _sum(eqn: Any, inputs: list[Any]) -> csr_array:
    numbers = _numbers(eqn.invars[0])
    return _summed(
        numbers, [axis for axis in range(numbers.ndim) if axis not in eqn.params["axes"]], inputs[0]
    )


def _product(eqn: Any, inputs: list[Any]) -> csr_array:
    (contracted, batch), side = eqn.params["dimension_numbers"], int(isinstance(inputs[1], csr_array))
    numbers, shape = _numbers(eqn.invars[side]), eqn.outvars[0].aval.shape
    free = [axis for axis in range(numbers.ndim) if axis not in (*contracted[side], *batch[side])]
    sums, start = _summed(numbers, [*batch[side], *free], inputs[side]), len(batch[side])
    # The result has the batch's axes, then the first operand's and then the second's.
    others = range(start, len(shape) - len(free)) if side else range(start + len(free), len(shape))
    own = [1 if axis in others else length for axis, length in enumerate(shape)]
    return _taken(np.broadcast_to(np.arange(1, sums.shape[0] + 1).reshape(own), shape), sums)


def _scatter(eqn: Any, inputs: list[Any]) -> csr_array:
    """The transpose of a sum gathers each update's target. An entry that is overwritten keeps its reads."""
    (operand, indices, updates), params = inputs, eqn.params
    parts = [operand] if isinstance(operand, csr_array) else []
    if isinstance(updates, csr_array):
        if not isinstance(indices, np.ndarray):
            raise _Unreadable
        targets, sources = (_numbers(eqn.invars[place], np.float32) for place in (0, 2))

        def add(v: jax.Array) -> jax.Array:
            zeros = jnp.zeros_like(targets)
            return lax.scatter_add(zeros, indices, v, params["dimension_numbers"], mode=params["mode"])

        (found,) = jax.linear_transpose(add, sources)(targets)
        parts.append(_linked(np.asarray(found), sources, targets.size, updates))
    return _union(parts)


def _convolution(eqn: Any, inputs: list[Any]) -> csr_array:
    """A kernel with a single 1 only moves entries."""
    kernel, numbers = _numbers(eqn.invars[1]), _numbers(eqn.invars[0], np.float32)
    if isinstance(inputs[1], csr_array) or kernel.size > MAX_STENCIL:
        raise _Unreadable
    _limit(kernel.size * eqn.outvars[0].aval.size)
    exact = {"precision": (lax.Precision.HIGHEST,) * 2, "preferred_element_type": None}
    moved = [_evaluate(eqn, [numbers, (kernel == k).astype(np.float32)], **exact)[0] for k in kernel.flat]
    return _union([_taken(sources, inputs[0]) for sources in moved])


_RULES: dict[str, Callable[[Any, list[Any]], csr_array]] = {
    **dict.fromkeys(_ENTRYWISE, _entrywise),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub"), _scatter),
    "reduce_sum": _sum,
    "dot_general": _product,
    "conv_general_dilated": _convolution,
}
