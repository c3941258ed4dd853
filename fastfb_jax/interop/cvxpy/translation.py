"""From a cone program, in CVXPY's order of rows, to a `QP` or a `Composite`."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from fastfb_jax.base.struct import PyTree, static
from fastfb_jax.functions.atoms import Atom
from fastfb_jax.functions.base import Function
from fastfb_jax.functions.box import Box
from fastfb_jax.functions.calculus import ProxMap, SeparableSum, ValueMap, Wrapper
from fastfb_jax.functions.cones import SecondOrderCone
from fastfb_jax.functions.exponential_cone import ExponentialCone
from fastfb_jax.functions.smooth import Quadratic
from fastfb_jax.functions.spectral import PSDCone
from fastfb_jax.linalg import tree
from fastfb_jax.linalg.tree import Layout
from fastfb_jax.problems.types import QP, Composite


class ConeProgram(NamedTuple):
    """Minimise ½xᵀPx + qᵀx with lb ≤ x ≤ ub and b − Ax in a product of cones, listed in the rows' order.

    A semidefinite constraint is given by its shape, (..., n, n), and its rows are in column-major order.
    """

    P: Any
    q: np.ndarray
    A: Any
    b: np.ndarray
    lb: np.ndarray | None
    ub: np.ndarray | None
    equalities: int
    inequalities: int
    second_order: list[int]
    semidefinite: list[tuple[int, ...]]
    exponential: int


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


def translate(program: ConeProgram) -> tuple[QP | Composite, scipy.sparse.sparray]:
    """The problem, and the matrix that takes its dual to the cone program's."""
    A, b, split = scipy.sparse.csr_array(program.A), np.atleast_1d(program.b), program.equalities
    linear = split + program.inequalities
    P = program.P if program.P is not None and program.P.nnz else None
    if linear == len(b):
        rows = {"A": A[:split], "b": b[:split]} if split else {}
        rows |= {"G": A[split:], "h": b[split:]} if program.inequalities else {}
        return QP(P, program.q, lb=program.lb, ub=program.ub, **rows), scipy.sparse.eye_array(len(b))

    blocks = _cone_blocks(program)
    # An infinite right side is a bound of the box, since it cannot be subtracted.
    infinite = np.isinf(b) & (np.arange(len(b)) < linear)
    if linear:
        lower = np.where(infinite, -b, 0.0)[:linear]
        blocks.insert(0, (Box(lower, np.where(np.arange(linear) < split, lower, np.inf)), np.arange(linear)))
    g = _Flat(SeparableSum([cone for cone, _ in blocks]), Layout.of([places for _, places in blocks]))
    f = None
    if program.lb is not None or program.ub is not None:
        f = Box(-np.inf if program.lb is None else program.lb, np.inf if program.ub is None else program.ub)
    gather = -_gather(blocks, len(b))
    problem = Composite(f, Quadratic(P, program.q), A=gather @ A, b=gather @ np.where(infinite, 0.0, b), g=g)
    return problem, gather.T


def _cone_blocks(program: ConeProgram) -> list[tuple[Function, np.ndarray]]:
    """Each cone with its row numbers. Cones of one size are stacked, and so compiled once."""
    start = program.equalities + program.inequalities
    stacks: dict[tuple[type[Function], int], list[np.ndarray]] = defaultdict(list)
    for size in program.second_order:
        stacks[SecondOrderCone, size].append(start + np.arange(size)[None])
        start += size
    for shape in program.semidefinite:
        places = start + np.arange(math.prod(shape)).reshape(shape, order="F")
        stacks[PSDCone, shape[-1]].append(places.reshape(-1, *shape[-2:]))
        start += places.size
    if program.exponential:
        stacks[ExponentialCone, 3].append(start + np.arange(3 * program.exponential).reshape(-1, 3))
    return [(cone(), np.concatenate(stack)) for (cone, _), stack in stacks.items()]


def _gather(blocks: list[tuple[Function, np.ndarray]], size: int) -> scipy.sparse.csr_array:
    """The matrix that orders rows by block. CVXPY constrains only the symmetric part of a matrix."""
    places = [rows.ravel() for _, rows in blocks]
    mirrored = [(rows.mT if isinstance(cone, PSDCone) else rows).ravel() for cone, rows in blocks]
    coordinates = np.tile(np.arange(size), 2), np.concatenate(places + mirrored)
    return scipy.sparse.csr_array((np.full(2 * size, 0.5), coordinates), shape=(size, size))
