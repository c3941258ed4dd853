"""The blocks of a term's prox, and the rotation that makes its Jacobian diagonal."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base import settings
from fastfb_jax.base.loops import varying
from fastfb_jax.base.struct import leaves_and_structure
from fastfb_jax.functions.atoms import MATRIX_KINDS, Atom, Kind
from fastfb_jax.linalg import frames
from fastfb_jax.linalg.frames import Congruence, Explicit, Frame, LorentzFrame, Reflection
from fastfb_jax.linalg.lanczos import Map
from fastfb_jax.linalg.operators import probe
from fastfb_jax.linalg.rotations import Partition, Rotation, Rotations, eigenvalues
from fastfb_jax.problems.terms import Term


class Outline(NamedTuple):
    """What is known of a term's atoms without their parameters."""

    kinds: tuple[Kind, ...]
    shapes: tuple[tuple[int, ...], ...]
    partition: Partition
    piecewise: bool  # whether each entry has a piecewise linear function, plus a quadratic one
    curved: bool  # whether it may have that quadratic

    def of_kind(self, *kinds: Kind) -> list[tuple[int, ...]]:
        """The number and the size of the blocks in each stack, but for single entries."""
        return [s for k, s in zip(self.kinds, self.shapes, strict=True) if k in kinds and s[1] > 1]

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
    found: list[Outline] = []
    term = treedef.unflatten(jax.ShapeDtypeStruct(*kind) for kind in types)
    # The atoms hold tracers, which must not outlive the trace.
    jax.eval_shape(lambda term: found.append(_outlined(term.layout.size, term.atoms(dtype))), term)
    return found[0]


def _outlined(size: int, found: list[Atom]) -> Outline:
    return Outline(
        kinds=tuple(atom.kind for atom in found),
        shapes=tuple(atom.entries.shape for atom in found),
        partition=partition(size, found),
        piecewise=all(
            atom.kind in (Kind.INTERVAL, Kind.ELASTIC) and not (atom.conjugate and atom.curved)
            for atom in found
        ),
        curved=any(atom.curved for atom in found),
    )


def partition(size: int, atoms: list[Atom]) -> Partition:
    return Partition(size, [atom.entries for atom in atoms if atom.entries.shape[1] > 1])


def diagonalised(term: Term, v: jax.Array, steps: jax.Array) -> tuple[Rotation, jax.Array]:
    """Q and the eigenvalues of the Jacobian of the prox at `v`."""
    if term.separable:
        return Rotation((), Partition(len(v), ())), term.prox_jacobian(v, steps)
    atoms, jacobian = term.atoms(v.dtype), jax.linearize(lambda v: term.prox(v, steps), v)[1]
    found = tuple(_frame(atom, v, steps, jacobian) for atom in atoms if atom.entries.shape[1] > 1)
    rotation = Rotation(found, partition(len(v), atoms))
    return rotation, prox_eigenvalues(rotation, jacobian, v)


def prox_eigenvalues(Q: Rotation | Rotations, jacobian: Map, like: jax.Array) -> jax.Array:
    """A prox is firmly nonexpansive, so only rounding takes them out of [0, 1]."""
    return jnp.clip(eigenvalues(Q, lambda v: jacobian(varying(v)), like), 0, 1)


def _frame(atom: Atom, v: jax.Array, steps: jax.Array, jacobian: Map) -> Frame:
    argument = atom.of(v) - atom.centre - atom.of(steps) * atom.slope
    if atom.kind is Kind.BALL:
        return Reflection.onto(argument)
    if atom.kind is Kind.LORENTZ:
        return LorentzFrame.of(argument)
    if atom.kind in MATRIX_KINDS:
        return Congruence(frames.eigenvectors(frames.as_matrices(argument)))
    if atom.kind is Kind.SIMPLEX:
        free = atom.of(jacobian(varying(probe(len(v), v.dtype)))) != 0
        return Reflection.onto(free.astype(v.dtype), jnp.argmax(free, -1, keepdims=True))
    # One product finds the same column of every block.
    size = atom.entries.shape[1]
    places = np.full(len(v), -1, np.int32)
    places[atom.entries] = np.arange(size)
    seeds = varying((places[None] == jnp.arange(size)[:, None]).astype(v.dtype))
    matrices = jax.vmap(lambda seed: atom.of(jacobian(seed)), out_axes=2)(seeds)
    # A block may hold smaller ones, with steps of their own. The shift keeps their eigenvectors apart.
    shifts = jnp.log(atom.of(steps) / atom.of(steps)[:, :1])
    return Explicit(frames.eigenvectors(matrices + shifts[..., None] * jnp.eye(size, dtype=v.dtype)[None]))
