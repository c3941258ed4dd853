"""Faults in a problem's values: found in the compiled program, and named on the host when they are known."""

import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base.checks import is_traced
from fastfb_jax.base.struct import PyTree, instances
from fastfb_jax.functions.base import Function
from fastfb_jax.linalg import operators, patterns, spectrum, tree
from fastfb_jax.linalg.cholesky import as_square, cholesky
from fastfb_jax.linalg.indexing import sum_into
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.problems.form import Form, Structure
from fastfb_jax.problems.types import QP, Problem

# With a unit diagonal, eigenvalues down to this count as zero. Published matrices carry about five digits.
INDEFINITE_BELOW = -1e-4
# So do those within this many roundings of the largest diagonal entry.
INDEFINITE_ROUNDINGS = 10
# Up to this order a Cholesky factorisation is a cheap and exact test.
CHOLESKY_TEST_ORDER = 2000


class Fault(enum.IntEnum):
    """Why an instance was not iterated on. Where several apply, the largest is reported."""

    NONE = 0
    EMPTY_DOMAIN = 1
    INDEFINITE = 2
    NONLINEAR = 3
    BAD_PARAMETER = 4
    NOT_FINITE = 5


def fault_if(condition: Any, fault: Fault) -> jax.Array:
    return jnp.where(condition, jnp.int32(fault), jnp.int32(Fault.NONE))


def worst(*faults: jax.Array) -> jax.Array:
    return functools.reduce(jnp.maximum, faults)


def _holds_nan(*trees: PyTree) -> Any:
    """To catch infinities too, pass an array times zero."""
    leaves = [leaf for leaf in jax.tree.leaves(trees) if tree.is_inexact(leaf) and jnp.size(leaf)]
    # What a function closes over keeps its own dtype.
    sums = tally(sums=tree.cast([*map(jnp.abs, leaves)], tree.common_dtype(leaves))) if leaves else []
    return functools.reduce(jnp.logical_or, map(jnp.isnan, sums), jnp.asarray(False))


def matrix_fault(structure: Structure, factorised_later: bool = False) -> jax.Array:
    """A caller that factorises P anyway tests its definiteness itself, with `definiteness_slack`."""
    images = [m.apply(jnp.ones(m.shape[1], structure.dtype)) for m in structure.kkt_system().maps]
    indefinite = (
        structure.P is not None and not factorised_later and _indefinite(structure.P, structure.resolution)
    )
    return worst(
        fault_if(_holds_nan([0 * image for image in images]), Fault.NOT_FINITE),
        fault_if(indefinite, Fault.INDEFINITE),
    )


def nonlinear_fault(structure: Structure) -> jax.Array:
    functions = instances(operators.MatrixFree, structure)
    return worst(jnp.int32(Fault.NONE), *(fault_if(_nonlinear(m), Fault.NONLINEAR) for m in functions))


def _nonlinear(function: operators.MatrixFree) -> jax.Array:
    v = operators.probe(function.shape[1], function.dtype)
    image, linear = function.apply(v), jax.jvp(function.apply, (0 * v,), (v,))[1]
    return ~(tree.largest(image - linear) <= jnp.finfo(v.dtype).eps ** 0.5 * tree.largest(image))


def definiteness_slack(P: operators.Operator, eps: float) -> jax.Array:
    """P counts as semidefinite if it is definite with this added to its diagonal."""
    diagonal = P.diagonal()
    rounding = jnp.maximum(
        INDEFINITE_ROUNDINGS * eps * tree.largest(diagonal), jnp.finfo(diagonal.dtype).tiny ** 0.5
    )
    return jnp.maximum(-INDEFINITE_BELOW * jnp.abs(diagonal), rounding)


def _indefinite(P: operators.Operator, eps: float) -> jax.Array:
    """Exact up to the tolerance where P is small, or its blocks are. Else it finds what Lanczos steps see."""
    size, slack = P.shape[0], definiteness_slack(P, eps)
    if P.scales_entries or (P.pattern is not None and P.pattern.is_diagonal):
        return tally(peaks=[jnp.minimum(P.row_sums(slack.dtype) + slack, 0)])[0] > 0
    if P.pattern is not None and (blocks := _diagonal_blocks(P, P.pattern, slack)) is not None:
        return jnp.isnan(tree.total(jax.vmap(cholesky)(blocks)))
    if size <= CHOLESKY_TEST_ORDER:
        return jnp.isnan(cholesky(P.dense() + as_square(slack))[-1, -1])
    scale = jax.lax.rsqrt(slack)
    return spectrum.bottom_eigenvalue(lambda v: scale * P.apply(scale * v), size, scale.dtype) < -1


def _diagonal_blocks(P: operators.Operator, pattern: patterns.Pattern, shift: jax.Array) -> jax.Array | None:
    """Those of P + diag(shift), padded with the identity, unless they are too large to factorise."""
    (block, place), (rows, columns) = patterns.diagonal_blocks(pattern), pattern.indices.T
    count, order = block.max() + 1, place.max() + 1
    if count * order**2 > min(len(shift), CHOLESKY_TEST_ORDER) ** 2:
        return None
    first, half = (block * order + place) * order, P.entries() / 2
    slots = np.concatenate([first[rows] + place[columns], first[columns] + place[rows], first + place])
    blocks = sum_into(count * order**2, slots, jnp.concatenate([half, half, shift])).reshape(count, order, -1)
    padding = (np.arange(order) >= np.bincount(block)[:, None, None]) & np.eye(order, dtype=bool)
    return jnp.where(padding, 1, blocks)


def vector_fault(form: Form, x0: jax.Array) -> jax.Array:
    terms = (form.f, form.g, form.smooth, form.field)
    admissible = [form.admissible, *(function._admissible() for function in instances(Function, terms))]
    vectors = form.b, form.q, form.c, form.offset, form.lipschitz, x0
    return worst(
        # Bounds may be infinite, so of a function's parameters only NaN is a fault as such.
        fault_if(_holds_nan(terms, jax.tree.map(lambda v: 0 * v, vectors)), Fault.NOT_FINITE),
        fault_if(form.f.empty(form.dtype) | form.g.empty(form.dtype), Fault.EMPTY_DOMAIN),
        *(fault_if(jnp.logical_not(flag), Fault.BAD_PARAMETER) for flag in admissible if flag is not None),
    )


_MUST_BE_FINITE = {"P", "q", "A", "b", "G", "B", "c", "offset", "weight", "x0"}


def raise_on_bad_values(problem: Problem, x0: PyTree = None) -> None:
    """Name the first known argument that holds NaN, or an infinity where none can be."""
    for path, leaf in jax.tree.leaves_with_path((problem, {"x0": x0})):
        if is_traced(leaf) or not tree.is_inexact(leaf) or np.isfinite(leaf).all():
            continue
        names = [key.name for key in path if isinstance(key, jax.tree_util.GetAttrKey)] or ["x0"]
        names = [name for name in names if name not in ("arrays", "wrapped")]
        if np.isnan(leaf).any():
            raise ValueError(f"{'.'.join(names)} holds NaN.")
        if _MUST_BE_FINITE.intersection(names):
            raise ValueError(f"{'.'.join(names)} holds an infinite value; only bounds may.")


def name_crossed_bounds(problem: Problem) -> str:
    """Name the bound that crosses its partner."""
    pairs = []
    if isinstance(problem, QP):
        pairs = [("lb", problem.lb, "ub", problem.ub), ("h_lower", problem.h_lower, "h", problem.h)]
    for low_name, low, high_name, high in pairs:
        if is_traced((low, high)):
            continue
        low, high = np.atleast_1d(-np.inf if low is None else low, np.inf if high is None else high)
        crossed = np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))
        if crossed.size:
            return f" No value lies between {low_name}[{crossed[0]}] and {high_name}[{crossed[0]}]."
    return ""


def looks_triangular(P: operators.Operator | None) -> Any:
    """Whether one strict triangle of P is empty and the other is not, as some other solvers expect."""
    stored = getattr(P, "square", None)
    if isinstance(stored, operators.Dense):
        rows, columns = jnp.indices(stored.shape, sparse=True)
        values = stored.matrix
    elif isinstance(stored, operators.Sparse):
        rows, columns, values = stored.rows, stored.columns, stored.values
    else:
        return False
    above, below = tally(peaks=[jnp.where(side, values, 0) for side in (rows < columns, rows > columns)])
    return (above > 0) != (below > 0)
