"""Linear maps between flat vectors: dense, sparse, matrix-free, and blocks of those."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from fastfb_jax.base import meshes, platform, settings
from fastfb_jax.base.batching import map_in_blocks
from fastfb_jax.base.loops import varying
from fastfb_jax.base.struct import PyTree, Struct, map_nodes, static
from fastfb_jax.compat import dependence
from fastfb_jax.compat.closures import Traced
from fastfb_jax.linalg import colouring, patterns
from fastfb_jax.linalg.indexing import sum_into, take
from fastfb_jax.linalg.patterns import Pattern
from fastfb_jax.linalg.products import dot, library_dot

# From this many entries on, a matrix is squared or widened in strips of so many rows, and not as a copy.
HUGE_MATRIX = 2**20
STRIP_ROWS = 8
# The time of a function's product for each row or column, in dense entries.
FUNCTION_COST = 8
# Probes of a function's squared entries, which are needed only to an order of magnitude.
SAMPLES = 3


def probe(size: int, dtype: Any) -> jax.Array:
    """A fixed vector that behaves like a random one. A hash compiles much faster than `jax.random`."""
    bits = jnp.arange(1, size + 1, dtype=jnp.uint32)
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = bits * jnp.uint32(multiplier)
        bits = bits ^ (bits >> 15)
    return ((bits >> 8).astype(jnp.int32).astype(dtype) / 2**23 - 1) * 3**0.5


class Operator(Struct):
    """A linear map and its adjoint."""

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    @property
    def cost(self) -> int:
        """Roughly the time of one product, in entries of a dense matrix."""
        raise NotImplementedError

    @property
    def stored(self) -> int:
        """How many of the entries are already held in dense arrays."""
        return 0

    @property
    def pattern(self) -> Pattern | None:
        """Where the nonzeros are, if the host knows that."""
        return None

    @property
    def places(self) -> Pattern | None:
        """Those of `entries`: the pattern, or else all, unless they are too many."""
        return patterns.full(self.shape) if self.pattern is None else self.pattern

    @property
    def scales_entries(self) -> bool:
        """Whether it is known to be diagonal."""
        return False

    def entries(self) -> jax.Array:
        return self.dense().ravel()

    def apply(self, x: jax.Array) -> jax.Array:
        raise NotImplementedError

    def adjoint(self, y: jax.Array) -> jax.Array:
        raise NotImplementedError

    def operand(self, v: jax.Array) -> jax.Array:
        """A vector that is dear to compute, made ready for `adjoint`."""
        return v

    def row_sums(self, dtype: Any) -> jax.Array:
        return self.apply(jnp.ones(self.shape[1], dtype))

    def column_sums(self, dtype: Any) -> jax.Array:
        return self.adjoint(jnp.ones(self.shape[0], dtype))

    def dense(self) -> jax.Array:
        raise NotImplementedError

    def gathered(self, chosen: jax.Array) -> jax.Array:
        """Some columns, as the rows of an array."""
        return self.dense()[:, chosen].T

    def entrywise(self, function: Callable[[jax.Array], jax.Array]) -> "Operator":
        """The map with a function, which keeps zeros, applied to every entry. A function's are estimated."""
        raise NotImplementedError

    def squared(self, sampled: bool = False) -> "Operator":
        """Every entry squared. For a function the estimate is uniform, or if `sampled` noisy but local."""
        return self.entrywise(jnp.square)

    def diagonal(self) -> jax.Array:
        """The diagonal of a square map, or an estimate of it."""
        raise NotImplementedError


class Derived(Operator):
    """A map with the shape of another, and unless it says otherwise with its cost and pattern."""

    @property
    def source(self) -> Operator:
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    @property
    def cost(self) -> int:
        return self.source.cost

    @property
    def stored(self) -> int:
        return self.source.stored

    @property
    def pattern(self) -> Pattern | None:
        return self.source.pattern


class Dense(Operator):
    matrix: jax.Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def cost(self) -> int:
        return self.matrix.size

    @property
    def stored(self) -> int:
        return self.matrix.size

    def apply(self, x: jax.Array) -> jax.Array:
        return dot(self.matrix, x)

    def adjoint(self, y: jax.Array) -> jax.Array:
        # Inside a CPU loop, `matrix.T @ y` is many times slower.
        return dot(y, self.matrix)

    def dense(self) -> jax.Array:
        return self.matrix

    def entrywise(self, function: Callable[[jax.Array], jax.Array]) -> Operator:
        return Dense(function(self.matrix))

    def squared(self, sampled: bool = False) -> Operator:
        return Streamed(self.matrix, self.matrix.dtype, 2) if _is_huge(self) else super().squared()

    def diagonal(self) -> jax.Array:
        if may_be_sharded(self):
            return jnp.sum(jnp.where(jnp.eye(len(self.matrix), dtype=bool), self.matrix, 0), axis=1)
        return self.matrix.ravel()[:: len(self.matrix) + 1]


class Streamed(Derived):
    """A huge dense matrix whose entries are widened, and perhaps squared, as a product reads them.

    Storing either result would take as long as ten products.
    """

    root: jax.Array
    dtype: Any = static()
    power: int = static(default=1)

    @property
    def source(self) -> Operator:
        return Dense(self.root)

    def _entries(self, part: jax.Array) -> jax.Array:
        return part.astype(self.dtype) ** self.power

    def _by_strips(self, add: Callable[[Any, int, jax.Array], jax.Array], size: int) -> jax.Array:
        """`add(first row, rows, total)`. In a loop, the compiler cannot store the entries after all."""
        count, rest = divmod(self.shape[0], STRIP_ROWS)
        total = jnp.zeros(size, self.dtype)
        total = varying(add(0, rest, total) if rest else total)
        return (
            lax.fori_loop(0, count, lambda i, v: add(rest + i * STRIP_ROWS, STRIP_ROWS, v), total)
            if count
            else total
        )

    def apply(self, x: jax.Array) -> jax.Array:
        def add(start: Any, rows: int, total: jax.Array) -> jax.Array:
            strip = self._entries(lax.dynamic_slice_in_dim(self.root, start, rows))
            return lax.dynamic_update_slice_in_dim(total, dot(strip, x), start, 0)

        return platform.choose(
            cpu=lambda: self._by_strips(add, self.shape[0]), accelerator=lambda: varying(dot(self.dense(), x))
        )

    def adjoint(self, y: jax.Array) -> jax.Array:
        def add(start: Any, rows: int, total: jax.Array) -> jax.Array:
            return total + sum(y[start + k] * self._entries(self.root[start + k]) for k in range(rows))

        return platform.choose(
            cpu=lambda: self._by_strips(add, self.shape[1]), accelerator=lambda: varying(dot(y, self.dense()))
        )

    def dense(self) -> jax.Array:
        return self._entries(self.root)

    def gathered(self, chosen: jax.Array) -> jax.Array:
        return self._entries(self.root[:, chosen].T)

    def entrywise(self, function: Callable[[jax.Array], jax.Array]) -> Operator:
        return Dense(function(self.dense()))

    def squared(self, sampled: bool = False) -> Operator:
        return self.replace(power=2 * self.power)


class DenseBothWays(Dense):
    """A dense matrix that also keeps its transpose, so that no product with a block of vectors repacks it."""

    transposed: jax.Array

    def apply(self, x: jax.Array) -> jax.Array:
        return dot(x, self.transposed)

    def gathered(self, chosen: jax.Array) -> jax.Array:
        return self.transposed[chosen]


class SeldomUsed(Dense):
    """A small dense matrix whose products need no kernels of their own."""

    def apply(self, x: jax.Array) -> jax.Array:
        return library_dot(x, self.matrix.T)

    def adjoint(self, y: jax.Array) -> jax.Array:
        return library_dot(y, self.matrix)

    def entrywise(self, function: Callable[[jax.Array], jax.Array]) -> Operator:
        return self.replace(matrix=function(self.matrix))


def for_blocks(root: PyTree) -> PyTree:
    """Lay out the dense matrices of a tree for products with many vectors at once."""
    return map_nodes(Dense, lambda m: DenseBothWays(m.matrix, m.matrix.T), root)


def _is_huge(matrix: Dense) -> bool:
    return type(matrix) is Dense and matrix.stored >= HUGE_MATRIX and not may_be_sharded(matrix)


def read_as(dtype: Any, root: PyTree) -> PyTree:
    """Leave the huge dense matrices of a tree in the narrower dtype that they were converted from."""
    return map_nodes(
        Dense, lambda m: Streamed(m.matrix.astype(dtype), m.matrix.dtype) if _is_huge(m) else m, root
    )


def held_whole(matrix: Operator) -> Operator:
    """Undo `read_as`, for a stage that may take many products."""
    return Dense(matrix.dense()) if isinstance(matrix, Streamed) else matrix


def seldom_used(root: PyTree) -> PyTree:
    """Give the small dense matrices of a tree products that compile faster, and run a microsecond slower."""
    return map_nodes(
        Dense, lambda m: SeldomUsed(m.matrix) if 0 < m.stored <= settings.SMALL_MATRIX else m, root
    )


class Sparse(Operator):
    """Coordinate format. Repeated coordinates add up; padding has value zero."""

    values: jax.Array
    rows: jax.Array
    columns: jax.Array
    extent: tuple[int, int] = static()
    known: Pattern | None = static(default=None)

    @classmethod
    def on(cls, pattern: Pattern, values: jax.Array) -> "Sparse":
        # Of known values too, the compiler would work out products itself, and slowly.
        rows, columns = lax.optimization_barrier((jnp.asarray(pattern.rows), jnp.asarray(pattern.columns)))
        return cls(values, rows, columns, pattern.shape, pattern)

    @property
    def shape(self) -> tuple[int, int]:
        return self.extent

    @property
    def cost(self) -> int:
        return settings.NONZERO_COST * self.values.size

    @property
    def pattern(self) -> Pattern | None:
        return self.known

    def entries(self) -> jax.Array:
        return super().entries() if self.known is None else self.values

    def apply(self, x: jax.Array) -> jax.Array:
        return sum_into(self.shape[0], self.rows, self.values * take(x, jnp.asarray(self.columns)))

    def adjoint(self, y: jax.Array) -> jax.Array:
        return sum_into(self.shape[1], self.columns, self.values * take(y, jnp.asarray(self.rows)))

    def dense(self) -> jax.Array:
        return jnp.zeros(self.shape, self.values.dtype).at[self.rows, self.columns].add(self.values)

    def entrywise(self, function: Callable[[jax.Array], jax.Array]) -> Operator:
        return self.replace(values=function(self.values))

    def diagonal(self) -> jax.Array:
        return sum_into(self.shape[0], self.rows, jnp.where(self.rows == self.columns, self.values, 0))


def on_identity(product: Callable[[jax.Array], jax.Array], size: int, dtype: Any, data: PyTree) -> jax.Array:
    """The product with each unit vector, as rows. `data` holds what it reads."""
    identity = varying(jnp.eye(size, dtype=dtype))
    # All columns at once would need as much memory on each device as the whole of a sharded data matrix.
    block = -(-size // meshes.device_count(data))
    return jax.vmap(product)(identity) if block == size else map_in_blocks(product, identity, block)


class MatrixFree(Operator):
    """A user's linear function. Its adjoint is derived."""

    function: Traced
    extent: tuple[int, int] = static()
    dtype: Any = static()
    known: Pattern | None = static(default=None)
    values: jax.Array | None = None  # on that pattern, once `compact` has found them
    is_diagonal: bool = static(default=False)

    @classmethod
    def of(cls, function: Traced, shape: tuple[int, int], dtype: Any, read_pattern: bool) -> "MatrixFree":
        """With what its program shows."""
        wanted = read_pattern and patterns.is_worth_knowing(shape, 0)
        found = dependence.pattern_of(function, shape, Pattern) if wanted else None
        known = found if found is not None and colouring.colouring(found) is not None else None
        return cls(function, shape, dtype, known, None, dependence.is_entrywise(function))

    @property
    def scales_entries(self) -> bool:
        return self.is_diagonal

    @property
    def pattern(self) -> Pattern | None:
        return self.known

    def entries(self) -> jax.Array:
        if self.known is None:
            return super().entries()
        if self.values is not None:
            return self.values
        return colouring.nonzeros(self.known, self.apply, self.adjoint, self.dtype)

    @property
    def shape(self) -> tuple[int, int]:
        return self.extent

    @property
    def cost(self) -> int:
        return FUNCTION_COST * sum(self.shape) + sum(
            jnp.size(constant) for constant in self.function.constants
        )

    def apply(self, x: jax.Array) -> jax.Array:
        return self.function(x)

    def adjoint(self, y: jax.Array) -> jax.Array:
        return jax.vjp(self.function, varying(jnp.zeros(self.shape[1], self.dtype)))[1](varying(y))[0]

    def dense(self) -> jax.Array:
        if self.known is not None:
            return Sparse.on(self.known, self.entries()).dense()
        rows, columns = self.shape
        if rows < columns:
            return on_identity(self.adjoint, rows, self.dtype, self)
        return on_identity(self.apply, columns, self.dtype, self).T

    def entrywise(self, function: Callable[[jax.Array], jax.Array]) -> Operator:
        if self.known is not None:
            return Sparse.on(self.known, function(self.entries()))
        image = self.apply(probe(self.shape[1], self.dtype))
        return Constant(function(jnp.sqrt(jnp.mean(image**2) / self.shape[1])), self.shape)

    def squared(self, sampled: bool = False) -> Operator:
        return SampledSquares(self) if sampled and self.known is None else super().squared()

    def diagonal(self) -> jax.Array:
        if self.known is not None:
            return Sparse.on(self.known, self.entries()).diagonal()
        v = probe(self.shape[1], self.dtype)
        return jnp.full_like(v, jnp.mean(v * self.apply(v)))


class Constant(Operator):
    """Every entry equal. It stands in for the squares of a map whose entries cannot be read."""

    value: jax.Array
    extent: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.extent

    def apply(self, x: jax.Array) -> jax.Array:
        return jnp.full(self.shape[0], self.value * jnp.sum(x))

    def adjoint(self, y: jax.Array) -> jax.Array:
        return jnp.full(self.shape[1], self.value * jnp.sum(y))

    def row_sums(self, dtype: Any) -> jax.Array:
        return jnp.full(self.shape[0], self.value * self.shape[1])

    def column_sums(self, dtype: Any) -> jax.Array:
        return jnp.full(self.shape[1], self.value * self.shape[0])


def sampled_squares(product: Callable[[jax.Array], jax.Array], v: jax.Array) -> jax.Array:
    """Estimate Σⱼ Mᵢⱼ²·vⱼ as the mean of (M(s·√v))² over random s (Bradley and Murray, 2011)."""
    probes = probe(SAMPLES * len(v), v.dtype).reshape(SAMPLES, len(v))
    samples = jnp.unstack(jax.vmap(product)(probes * jnp.sqrt(v)[None]))
    return functools.reduce(jnp.add, map(jnp.square, samples)) / SAMPLES


class SampledSquares(Operator):
    """The squares of a function's entries, as products with non-negative vectors see them."""

    function: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.function.shape

    def apply(self, x: jax.Array) -> jax.Array:
        return sampled_squares(self.function.apply, x)

    def adjoint(self, y: jax.Array) -> jax.Array:
        return sampled_squares(self.function.adjoint, y)


class SymmetricPart(Derived):
    """(M + Mᵀ) / 2, without forming it. Its pattern and entries are those of M."""

    square: Operator

    @property
    def source(self) -> Operator:
        return self.square

    @property
    def cost(self) -> int:
        return 2 * self.square.cost

    def entries(self) -> jax.Array:
        return self.square.entries()

    def apply(self, x: jax.Array) -> jax.Array:
        if self.pattern is not None and self.pattern.is_diagonal:
            return self.square.apply(x)
        return (self.square.apply(x) + self.square.adjoint(x)) / 2

    def adjoint(self, y: jax.Array) -> jax.Array:
        return self.apply(y)

    def dense(self) -> jax.Array:
        matrix = self.square.dense()
        return (matrix + matrix.T) / 2

    def squared(self, sampled: bool = False) -> Operator:
        """An upper bound, which is exact if M is symmetric."""
        return SymmetricPart(self.square.squared(sampled))

    def diagonal(self) -> jax.Array:
        return self.square.diagonal()


class Blocks(Operator):
    """Maps stacked on top of each other (axis 0) or side by side (axis 1)."""

    blocks: tuple[Operator, ...]
    axis: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        along, across = sum(b.shape[self.axis] for b in self.blocks), self.blocks[0].shape[1 - self.axis]
        return (across, along) if self.axis else (along, across)

    @property
    def cost(self) -> int:
        return sum(block.cost for block in self.blocks)

    @property
    def stored(self) -> int:
        return sum(block.stored for block in self.blocks)

    @property
    def pattern(self) -> Pattern | None:
        if all(block.pattern is None for block in self.blocks):
            return None
        places = tuple(block.places for block in self.blocks)
        return None if None in places else patterns.joined(places, self.axis)

    def entries(self) -> jax.Array:
        if self.pattern is None:
            return super().entries()
        return jnp.concatenate([block.entries() for block in self.blocks])

    def _product(self, maps: Sequence[Any], v: jax.Array, splits_input: bool) -> jax.Array:
        if not splits_input:
            return jnp.concatenate([product(v) for product in maps])
        edges = itertools.accumulate((block.shape[self.axis] for block in self.blocks), initial=0)
        pieces = (v[start:stop] for start, stop in itertools.pairwise(edges))
        return functools.reduce(operator.add, (m(piece) for m, piece in zip(maps, pieces, strict=True)))

    def apply(self, x: jax.Array) -> jax.Array:
        return self._product([block.apply for block in self.blocks], x, self.axis == 1)

    def adjoint(self, y: jax.Array) -> jax.Array:
        return self._product([block.adjoint for block in self.blocks], y, self.axis == 0)

    def dense(self) -> jax.Array:
        return jnp.concatenate([block.dense() for block in self.blocks], self.axis)

    def entrywise(self, function: Callable[[jax.Array], jax.Array]) -> Operator:
        return self.replace(blocks=tuple(block.entrywise(function) for block in self.blocks))

    def squared(self, sampled: bool = False) -> Operator:
        return self.replace(blocks=tuple(block.squared(sampled) for block in self.blocks))


def join(blocks: Sequence[Operator], axis: int = 0) -> Operator:
    """Stack maps, leaving out the empty ones."""
    kept = [block for block in blocks if block.shape[axis]] or blocks[:1]
    return kept[0] if len(kept) == 1 else Blocks(tuple(kept), axis)


def empty(columns: int, dtype: Any) -> Operator:
    """The map with no rows."""
    return Dense(jnp.zeros((0, columns), dtype))


def may_be_sharded(matrix: Operator) -> bool:
    return matrix.stored > settings.SMALL_MATRIX and meshes.device_count(matrix) > 1


def compact(matrix: Operator) -> Operator:
    """One dense array in place of a map so small that this is faster.

    A function keeps its nonzeros, and sparse blocks become one matrix.
    """
    if isinstance(matrix, Blocks) and matrix.pattern and all(type(b) is Sparse for b in matrix.blocks):
        return Sparse.on(matrix.pattern, matrix.entries())
    if matrix.pattern is not None:
        return map_nodes(
            MatrixFree, lambda m: m if m.known is None else m.replace(values=m.entries()), matrix
        )
    rows, columns = matrix.shape
    return Dense(matrix.dense()) if rows * columns <= settings.SMALL_MATRIX else matrix
