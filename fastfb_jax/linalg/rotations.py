"""Block-diagonal orthogonal matrices, which turn the block weights of a KKT system into diagonal ones."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base import settings
from fastfb_jax.base.struct import Struct, static
from fastfb_jax.linalg.frames import Frame
from fastfb_jax.linalg.indexing import paste, take
from fastfb_jax.linalg.operators import Derived, Operator, SymmetricPart
from fastfb_jax.linalg.patterns import Pattern


class Partition:
    """The blocks of a vector, in stacks of one size. Each row of a stack lists the entries of a block.

    The `long` stacks have few and large blocks, each with equal weights from its third entry on.
    """

    def __init__(self, size: int, stacks: Sequence[np.ndarray], long: Sequence[int] = ()) -> None:
        self.size, self.stacks, self.long = size, tuple(stacks), tuple(long)
        self._key = size, tuple((stack.shape, stack.tobytes()) for stack in stacks), self.long

    @functools.cached_property
    def rest(self) -> np.ndarray:
        """The entries in no block."""
        alone = np.ones(self.size, bool)
        for stack in self.stacks:
            alone[stack] = False
        return np.flatnonzero(alone)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Partition) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


class Rotation(Struct):
    """Q, with a frame for each stack. An analysis needs none."""

    frames: tuple[Frame, ...]
    partition: Partition = static()
    scales: jax.Array | None = None  # with which it is diag(scales)·Q, and no longer orthogonal

    @property
    def is_identity(self) -> bool:
        return not self.partition.stacks and self.scales is None

    def parted(self) -> tuple["Rotation", "Rotation"]:
        """That of the other stacks, which keeps the scales, and that of the long ones."""

        def of(wanted: Sequence[int]) -> Rotation:
            frames = tuple(self.frames[k] for k in wanted if self.frames)
            return Rotation(
                frames, Partition(self.partition.size, [self.partition.stacks[k] for k in wanted])
            )

        others = [k for k in range(len(self.partition.stacks)) if k not in self.partition.long]
        return of(others).replace(scales=self.scales), of(self.partition.long)

    def _turned(self, name: str, v: jax.Array) -> jax.Array:
        if self.is_identity:
            return v
        stacks, rest = self.partition.stacks, self.partition.rest
        blocks = [
            getattr(frame, name)(take(v, stack)) for frame, stack in zip(self.frames, stacks, strict=True)
        ]
        return paste([take(v, rest), *blocks], [rest, *stacks])

    def into(self, v: jax.Array) -> jax.Array:
        """Qᵀ·v."""
        return self._turned("into", v if self.scales is None else self.scales * v)

    def back(self, v: jax.Array) -> jax.Array:
        """Q·v."""
        v = self._turned("back", v)
        return v if self.scales is None else self.scales * v

    def diagonal(self, entries: jax.Array) -> jax.Array:
        """Qᵀ·diag(entries)·Q, for entries that are equal wherever Q mixes them."""
        return entries if self.is_identity else eigenvalues(self, lambda v: entries * v, entries)


class Rotations(NamedTuple):
    """Those of x and of the rows, which act on the two in one vector."""

    x: Rotation
    u: Rotation

    def _both(self, name: str, v: jax.Array) -> jax.Array:
        if self.x.is_identity and self.u.is_identity:
            return v
        parts = jnp.split(v, [self.x.partition.size])
        return jnp.concatenate([getattr(side, name)(part) for side, part in zip(self, parts, strict=True)])

    def scaled(self, factors: jax.Array | None) -> "Rotations":
        """For a KKT system in x and Kx, each over its factors. Those are 1 outside the blocks."""
        if factors is None:
            return self
        on_x, on_u = jnp.split(factors, [self.x.partition.size])
        pairs = zip(self, (on_x, 1 / on_u), strict=True)
        return Rotations(*(Q if Q.is_identity else Q.replace(scales=scales) for Q, scales in pairs))

    def into(self, v: jax.Array) -> jax.Array:
        return self._both("into", v)

    def back(self, v: jax.Array) -> jax.Array:
        return self._both("back", v)

    def diagonal(self, entries: jax.Array) -> jax.Array:
        return self._both("diagonal", entries)


def eigenvalues(
    Q: Rotation | Rotations, apply: Callable[[jax.Array], jax.Array], like: jax.Array
) -> jax.Array:
    """Those of a map whose eigenvectors are the columns of Q."""
    return Q.into(apply(Q.back(jnp.ones_like(like))))


class _Spread(NamedTuple):
    """How a rotation spreads each nonzero over the block of its row, or of its column."""

    pattern: Pattern
    kept: np.ndarray
    moved: list[tuple[np.ndarray, np.ndarray]]  # for each stack, its nonzeros and their places in it


@functools.lru_cache(settings.CACHED_ANALYSES)
def _spread(pattern: Pattern, partition: Partition, axis: int) -> _Spread | None:
    lines, moved = pattern.indices[:, axis], []
    kept = np.flatnonzero(np.isin(lines, partition.rest))
    for stack in partition.stacks:
        places = np.full(partition.size, -1)
        places[stack.ravel()] = np.arange(stack.size)
        (chosen,) = np.nonzero(places[lines] >= 0)
        moved.append((chosen, places[lines[chosen]]))
    sizes = [stack.shape[1] for stack in partition.stacks]
    count = sum(
        size * max(len(chosen), stack.size)
        for size, stack, (chosen, _) in zip(sizes, partition.stacks, moved, strict=True)
    )
    if len(kept) + count > settings.MAX_NONZEROS:
        return None
    parts = [pattern.indices[kept]]
    for size, stack, (chosen, places) in zip(sizes, partition.stacks, moved, strict=True):
        parts.append(np.repeat(pattern.indices[chosen], size, axis=0))
        parts[-1][:, axis] = stack[places // size].ravel()
    rows, columns = np.concatenate(parts).T
    return _Spread(Pattern(rows, columns, pattern.shape), kept, moved)


class Rotated(Derived):
    """Qᵀ·M for axis 0, and M·Q for axis 1."""

    matrix: Operator
    rotation: Rotation
    axis: int = static()

    @property
    def source(self) -> Operator:
        return self.matrix

    def _spread(self) -> _Spread | None:
        pattern = self.matrix.pattern
        return None if pattern is None else _spread(pattern, self.rotation.partition, self.axis)

    @property
    def pattern(self) -> Pattern | None:
        spread = self._spread()
        return None if spread is None else spread.pattern

    def entries(self) -> jax.Array:
        spread = self._spread()
        if spread is None:
            return super().entries()
        values, pattern = self.matrix.entries(), self.matrix.pattern
        if self.rotation.scales is not None and pattern is not None:
            values = values * take(self.rotation.scales, pattern.indices[:, self.axis])
        parts = [take(values, spread.kept)]
        for frame, stack, (chosen, places) in zip(
            self.rotation.frames, self.rotation.partition.stacks, spread.moved, strict=True
        ):
            units = jnp.broadcast_to(
                jnp.eye(stack.shape[1], dtype=values.dtype), (*stack.shape, stack.shape[1])
            )
            rows = jax.vmap(frame.into, 1, 1)(units).reshape(stack.size, -1)
            parts.append((take(values, chosen)[:, None] * take(rows, places)).ravel())
        return jnp.concatenate(parts)

    def apply(self, x: jax.Array) -> jax.Array:
        return (
            self.matrix.apply(self.rotation.back(x))
            if self.axis
            else self.rotation.into(self.matrix.apply(x))
        )

    def adjoint(self, y: jax.Array) -> jax.Array:
        if self.axis:
            return self.rotation.into(self.matrix.adjoint(y))
        return self.matrix.adjoint(self.rotation.back(y))

    def dense(self) -> jax.Array:
        return jax.vmap(self.rotation.into, 1 - self.axis, 1 - self.axis)(self.matrix.dense())


def rotated(matrix: Operator, rows: Rotation | None, columns: Rotation) -> Operator:
    if isinstance(matrix, SymmetricPart):
        return SymmetricPart(rotated(matrix.square, rows, columns))
    for axis, rotation in enumerate((rows, columns)):
        if rotation is not None and not rotation.is_identity and matrix.shape[0]:
            matrix = Rotated(matrix, rotation, axis)
    return matrix
