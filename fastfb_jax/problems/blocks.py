"""The blocks of a term's prox, and the rotation that makes its Jacobian diagonal."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base import settings
from fastfb_jax.base.loops import varying
from fastfb_jax.base.struct import from_shapes, leaves_and_structure
from fastfb_jax.functions.atoms import MATRIX_KINDS, SCALABLE_KINDS, TRIPLE_KINDS, Atom, Kind
from fastfb_jax.linalg import frames
from fastfb_jax.linalg.frames import Congruence, Explicit, Frame, LorentzFrame, Reflection, RotatedFrame
from fastfb_jax.linalg.indexing import paste, take
from fastfb_jax.linalg.lanczos import Map
from fastfb_jax.linalg.operators import probe
from fastfb_jax.linalg.rotations import Partition, Rotation, Rotations, eigenvalues
from fastfb_jax.problems.terms import Term

# From this size on, a lone norm or cone costs less as two more solves than as a dense block.
LONG_BLOCK = 64


class Outline(NamedTuple):
    """What is known of a term's atoms without their parameters."""

    kinds: tuple[Kind, ...]
    shapes: tuple[tuple[int, ...], ...]
    partition: Partition
    piecewise: bool  # whether each entry has a piecewise linear function, plus a quadratic one
    curved: bool  # whether it may have that quadratic
    barred: np.ndarray  # whether an entry's function grows without end at the edge of its domain

    def of_kind(self, *kinds: Kind) -> list[tuple[int, ...]]:
        """The number and the size of the blocks in each stack, but for single entries."""
        return [s for k, s in zip(self.kinds, self.shapes, strict=True) if k in kinds and s[1] > 1]

    @property
    def scalable(self) -> bool:
        """Whether its steps may differ within a block."""
        return bool(self.of_kind(*SCALABLE_KINDS))

    def covered_by(self, *wanted: Kind) -> np.ndarray:
        """Whether each entry lies in a block of one of these kinds."""
        kinds = [k for k, shape in zip(self.kinds, self.shapes, strict=True) if shape[1] > 1]
        covered = np.zeros(self.partition.size, bool)
        for own, stack in zip(kinds, self.partition.stacks, strict=True):
            covered[stack] = own in wanted
        return covered


def outline(term: Term, dtype: Any) -> Outline:
    leaves, treedef = leaves_and_structure(term)
    return _outline(treedef, tuple((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves), dtype)


@functools.lru_cache(4 * settings.CACHED_ANALYSES)
def _outline(treedef: Any, types: tuple[Any, ...], dtype: Any) -> Outline:
    term = treedef.unflatten(jax.ShapeDtypeStruct(*kind) for kind in types)
    # The atoms hold tracers, which must not outlive the trace.
    return from_shapes(lambda term: _outlined(term.layout.size, term.atoms(dtype)), term)


def _outlined(size: int, found: list[Atom]) -> Outline:
    barred = np.zeros(size, bool)
    for atom in found:
        barred[atom.entries] = atom.kind in (Kind.LOGARITHM, Kind.LOG_DET)
    return Outline(
        kinds=tuple(atom.kind for atom in found),
        shapes=tuple(atom.entries.shape for atom in found),
        partition=partition(size, found),
        piecewise=all(
            atom.kind in (Kind.INTERVAL, Kind.ELASTIC) and not (atom.conjugate and atom.curved)
            for atom in found
        ),
        curved=any(atom.curved for atom in found),
        barred=barred,
    )


def partition(size: int, atoms: list[Atom]) -> Partition:
    stacked = [atom for atom in atoms if atom.entries.shape[1] > 1]
    long = [
        k
        for k, atom in enumerate(stacked)
        if atom.kind in (Kind.BALL, Kind.LORENTZ, Kind.ROTATED)
        and atom.entries.shape[1] >= LONG_BLOCK * len(atom.entries) ** 0.5
    ]
    return Partition(size, [atom.entries for atom in stacked], long)


def balanced(term: Term, steps: jax.Array) -> jax.Array:
    """The nearest steps that the prox takes. Within a block, they may differ as far as its cone scales."""
    pooled = term.pool(steps)
    if not outline(term, steps.dtype).scalable:
        return pooled
    atoms = term.atoms(steps.dtype)
    parts = [_balanced(a, a.of(steps)) if a.kind in SCALABLE_KINDS else a.of(pooled) for a in atoms]
    return paste(parts, [atom.entries for atom in atoms])


def _balanced(atom: Atom, steps: jax.Array) -> jax.Array:
    place = jnp.arange(steps.shape[1])[None]
    if atom.kind is Kind.POWER:
        return steps
    if atom.kind in MATRIX_KINDS:
        roots = jnp.sqrt(take(steps.T, np.arange(0, steps.shape[1], math.isqrt(steps.shape[1]) + 1)).T)
        return (roots[:, :, None] * roots[:, None, :]).reshape(steps.shape)
    mean = jnp.sqrt(steps[:, :1]) * jnp.sqrt(steps[:, 1:2])
    return jnp.where((place < 2) == (atom.kind is Kind.EXPONENTIAL), mean, steps)


def diagonalised(
    term: Term, v: jax.Array, steps: jax.Array, factors: jax.Array | None = None
) -> tuple[Rotation, jax.Array]:
    """Q and the eigenvalues of the Jacobian of the prox at `v`, for entries over their `factors`."""
    if term.separable:
        return Rotation((), Partition(len(v), ())), term.prox_jacobian(v, steps)
    return of_jacobian(term, v, steps, factors, *jax.linearize(lambda v: term.prox(v, steps), v))


def of_jacobian(
    term: Term, v: jax.Array, steps: jax.Array, factors: jax.Array | None, nearest: jax.Array, linear: Map
) -> tuple[Rotation, jax.Array]:
    """The same, given the prox and its linearisation."""
    atoms, scales = term.atoms(v.dtype), jnp.ones_like(v) if factors is None else factors

    def jacobian(change: jax.Array) -> jax.Array:
        return linear(change) if factors is None else linear(factors * change) / factors

    def frame(atom: Atom) -> Frame:
        argument = (atom.of(v) - atom.centre - atom.of(steps) * atom.slope) / atom.of(scales)
        if atom.kind in TRIPLE_KINDS:
            kept = (atom.of(nearest) - atom.centre) / atom.of(scales)
            return Explicit.spanning(kept, argument - kept)
        return _frame(atom, argument, steps, jacobian)

    found = tuple(frame(atom) for atom in atoms if atom.entries.shape[1] > 1)
    rotation = Rotation(found, partition(len(v), atoms))
    return rotation, prox_eigenvalues(rotation, jacobian, v)


def prox_eigenvalues(Q: Rotation | Rotations, jacobian: Map, like: jax.Array) -> jax.Array:
    """A prox is firmly nonexpansive, so only rounding takes them out of [0, 1]."""
    return jnp.clip(eigenvalues(Q, lambda v: jacobian(varying(v)), like), 0, 1)


def _frame(atom: Atom, argument: jax.Array, steps: jax.Array, jacobian: Map) -> Frame:
    if atom.kind is Kind.BALL:
        return Reflection.onto(argument)
    if atom.kind is Kind.LORENTZ:
        return LorentzFrame.of(argument)
    if atom.kind is Kind.ROTATED:
        return RotatedFrame.of(frames.mixed(argument))
    if atom.kind in MATRIX_KINDS:
        return Congruence(frames.eigenvectors(frames.as_matrices(argument)))
    if atom.kind is Kind.SIMPLEX:
        free = atom.of(jacobian(varying(probe(len(steps), steps.dtype)))) != 0
        return Reflection.onto(free.astype(steps.dtype), jnp.argmax(free, -1, keepdims=True))
    # One product finds the same column of every block.
    size = atom.entries.shape[1]
    places = np.full(len(steps), -1, np.int32)
    places[atom.entries] = np.arange(size)
    seeds = varying((places[None] == jnp.arange(size)[:, None]).astype(steps.dtype))
    matrices = jax.vmap(lambda seed: atom.of(jacobian(seed)), out_axes=2)(seeds)
    # A block may hold smaller ones, with steps of their own. The shift keeps their eigenvectors apart.
    shifts = jnp.log(atom.of(steps) / atom.of(steps)[:, :1])
    return Explicit(
        frames.eigenvectors(matrices + shifts[..., None] * jnp.eye(size, dtype=steps.dtype)[None])
    )
