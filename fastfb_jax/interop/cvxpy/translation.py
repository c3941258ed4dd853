"""From a cone program, in CVXPY's order of rows, to a `QP` or a `Composite`."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from fastfb_jax.base.struct import PyTree, static
from fastfb_jax.functions.atoms import Atom
from fastfb_jax.functions.base import Function
from fastfb_jax.functions.box import Box
from fastfb_jax.functions.calculus import ProxMap, SeparableSum, ValueMap, Wrapper
from fastfb_jax.functions.cones import RotatedCone, SecondOrderCone
from fastfb_jax.functions.exponential_cone import ExponentialCone
from fastfb_jax.functions.logarithmic import NegativeEntropy
from fastfb_jax.functions.power_cone import PowerCone
from fastfb_jax.functions.smooth import Quadratic
from fastfb_jax.functions.spectral import PSDCone
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.tree import Layout
from fastfb_jax.problems.types import QP, Composite


class Cones(NamedTuple):
    """The product of cones that holds b − Ax, in the order of CVXPY's rows.

    A semidefinite constraint is given by its shape, (..., n, n), and its rows are in column-major order.
    """

    equalities: int
    inequalities: int
    second_order: list[int]
    semidefinite: list[tuple[int, ...]]
    exponential: int
    power: list[float]
    # The first rows of the second-order cones that begin with a sum and a difference.
    rotated: tuple[int, ...] = ()
    # The weights of the first variables' entropies; see `epigraphs`.
    entropies: Sequence[float] = ()

    @property
    def linear(self) -> int:
        return self.equalities + self.inequalities

    @property
    def polyhedral(self) -> bool:
        return not any((self.second_order, self.semidefinite, self.exponential, self.power, self.entropies))


class _Flat(Wrapper):
    """A function of several arrays, as a function of the one vector that a matrix yields."""

    layout: Layout = static()

    def _value(self, inner: ValueMap, x: PyTree) -> jax.Array:
        return inner(self.layout.unflatten(x))

    def _prox(self, inner: ProxMap, x: PyTree, step: PyTree) -> PyTree:
        arrays = map(self.layout.unflatten, (x, tree.spread("step", step, x)))
        return self.layout.flatten(inner(*arrays))

    def _variable(self) -> None:
        return None

    def _empty(self, x: PyTree = None) -> Any:
        return self.function._empty()

    def _pool(self, steps: PyTree) -> PyTree:
        return self.layout.flatten(self.function._pool(self.layout.unflatten(steps)))

    def _domain_support(self, y: PyTree) -> tuple[PyTree, Any]:
        y, support = self.function._domain_support(self.layout.unflatten(y))
        return self.layout.flatten(y), support

    def _recession(self, d: PyTree) -> tuple[PyTree, Any]:
        d, slope = self.function._recession(self.layout.unflatten(d))
        return self.layout.flatten(d), slope

    def _atoms(self, x: PyTree) -> list[Atom]:
        return self.function._atoms(self.layout.unflatten(x))


def row_maps(cones: Cones) -> list[scipy.sparse.csr_array]:
    """What multiplies A and b to give each of the problem's matrices and right sides.

    Stacked and transposed, they take the problem's dual to the cone program's.
    """
    if cones.polyhedral:
        identity = scipy.sparse.eye_array(cones.linear, format="csr")
        return [identity[: cones.equalities], identity[cones.equalities :]]
    blocks = _cone_blocks(cones)
    places = [rows.ravel() for _, rows in blocks]
    # CVXPY constrains only the symmetric part of a matrix.
    mirrored = [(rows.mT if isinstance(cone, PSDCone) else rows).ravel() for cone, rows in blocks]
    linear = [np.arange(cones.linear)]
    columns = np.concatenate(linear + places + linear + mirrored)
    size = len(columns) // 2
    entries = np.full(2 * size, -0.5), (np.tile(np.arange(size), 2), columns)
    rows = scipy.sparse.csr_array(entries, (size, size))
    return [rows @ _unmixed(size, np.array(cones.rotated, int)) if cones.rotated else rows]


def _unmixed(size: int, first: np.ndarray) -> scipy.sparse.csr_array:
    """From the rows t and u of a plain cone to t + u and (t − u)/2, which cancel exactly."""
    diagonal, above, below = np.ones(size), np.zeros(size - 1), np.zeros(size - 1)
    diagonal[first + 1], above[first], below[first] = -0.5, 1.0, 0.5
    matrix = scipy.sparse.diags_array([below, diagonal, above], offsets=[-1, 0, 1], format="csr")
    matrix.eliminate_zeros()
    return matrix


def translate(
    cones: Cones, objective: Quadratic, rows: Sequence[tuple[Any, Any]], lb: Any = None, ub: Any = None
) -> QP | Composite:
    """`rows` has a matrix and a right side for each of `row_maps`. All data may be traced."""
    if cones.polyhedral:
        (A, b), (G, h) = (pair if len(pair[1]) else (None, None) for pair in rows)
        return QP(objective.P, objective.q, A=A, b=b, G=G, h=h, lb=lb, ub=ub, offset=objective.offset)
    ((A, b),), blocks = rows, _cone_blocks(cones)
    xp: Any = np if isinstance(b, np.ndarray) else jnp
    # An infinite right side is a bound of the box, since it cannot be subtracted.
    infinite = xp.isinf(b) & (np.arange(len(b)) < cones.linear)
    if cones.linear:
        lower = xp.where(infinite, b, 0.0)[: cones.linear]
        upper = xp.where(np.arange(cones.linear) < cones.equalities, lower, np.inf)
        blocks.insert(0, (Box(lower, upper), np.arange(cones.linear)))
    f: Function | None = None if lb is None and ub is None else Box(lb, ub)
    if cones.entropies:
        weights, rest = np.array(cones.entropies), np.zeros(A.shape[1] - len(cones.entropies))
        f = (
            _joined([(NegativeEntropy(weights), weights), (None, rest)])
            if len(rest)
            else NegativeEntropy(weights)
        )
    if not blocks:
        return Composite(f, objective)
    return Composite(f, objective, A=A, b=xp.where(infinite, 0.0, b), g=_joined(blocks))


def _joined(blocks: Sequence[tuple[Function | None, np.ndarray]]) -> Function:
    return _Flat(SeparableSum([part for part, _ in blocks]), Layout.of([like for _, like in blocks]))


def _cone_blocks(cones: Cones) -> list[tuple[Function, np.ndarray]]:
    """Each cone with its row numbers. Cones of one size are stacked, and so compiled once."""
    start, rotated = cones.linear, set(cones.rotated)
    stacks: dict[tuple[type[Function], int], list[np.ndarray]] = defaultdict(list)
    for size in cones.second_order:
        stacks[RotatedCone if start in rotated else SecondOrderCone, size].append(
            start + np.arange(size)[None]
        )
        start += size
    for shape in cones.semidefinite:
        places = start + np.arange(math.prod(shape)).reshape(shape, order="F")
        stacks[PSDCone, shape[-1]].append(places.reshape(-1, *shape[-2:]))
        start += places.size
    blocks = [(cone(), np.concatenate(stack)) for (cone, _), stack in stacks.items()]
    triples = start + np.arange(3 * (cones.exponential + len(cones.power))).reshape(-1, 3)
    if cones.exponential:
        blocks.append((ExponentialCone(), triples[: cones.exponential]))
    if cones.power:
        blocks.append((PowerCone(np.array(cones.power)), triples[cones.exponential :]))
    return blocks
