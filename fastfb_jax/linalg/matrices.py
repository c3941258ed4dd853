"""The forms in which users give a matrix, and their conversion to operators."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse

from fastfb_jax.base.checks import as_number, as_number_tree
from fastfb_jax.base.struct import PyTree, map_nodes
from fastfb_jax.compat.closures import Opaque, Traced
from fastfb_jax.linalg import operators, tree
from fastfb_jax.linalg.complex import real_map
from fastfb_jax.linalg.patterns import Pattern
from fastfb_jax.linalg.stored import StoredBCOO
from fastfb_jax.linalg.tree import Layout

# The number of nonzeros is rounded up to one of so many sizes in an octave, and to a multiple of the second.
NONZERO_SIZES = 8
NONZERO_MULTIPLE = 512


def is_sparse(node: Any) -> bool:
    return isinstance(node, sparse.JAXSparse) or scipy.sparse.issparse(node)


def _is_matrix(node: Any) -> bool:
    """Whether a node is one matrix, as opposed to a pytree with a matrix for each block of the variable."""
    if isinstance(node, list | tuple):
        return not any(is_sparse(item) or getattr(item, "ndim", 0) > 1 for item in node)
    return is_sparse(node) or callable(node) or jax.tree_util.all_leaves([node])


def as_matrix(name: str, matrix: Any) -> PyTree:
    """Return a pytree of arrays: a dense array, a BCOO, a wrapped function, or a pytree of blocks."""
    if not _is_matrix(matrix):
        blocks = jax.tree.map(lambda block: as_matrix(name, block), matrix, is_leaf=_is_matrix)
        shapes = [matrix_shape(block) for block in _blocks(blocks)[0]]
        if None in shapes or len({shape[0] for shape in shapes if shape}) != 1:
            raise ValueError(f"The blocks of {name} must be matrices with equally many rows, not {shapes}.")
        return blocks
    if is_sparse(matrix):
        return _as_bcoo(name, matrix)
    if isinstance(matrix, Opaque):
        return matrix
    if callable(matrix):
        return Opaque(matrix)
    matrix = as_number(name, matrix)
    if np.ndim(matrix) > 2:
        raise ValueError(f"{name} must be a matrix, but has shape {matrix.shape}. Use jax.vmap for a batch.")
    if np.ndim(matrix) == 2:
        return matrix
    return (np.asarray(matrix) if isinstance(matrix, float | complex) else matrix).reshape(1, -1)


def _as_bcoo(name: str, matrix: Any) -> sparse.BCOO:
    if len(matrix.shape) != 2:
        raise ValueError(f"{name} must be a matrix, but has shape {matrix.shape}.")
    if scipy.sparse.issparse(matrix):
        entries = scipy.sparse.csr_array(matrix).tocoo()
        values = as_number(name, entries.data)
        indices: Any = np.stack([entries.row, entries.col], axis=1).astype(np.int32)
        values = values if values.dtype.kind in "fc" else values.astype(float)
        return StoredBCOO.of(jnp.asarray(values), indices, matrix.shape)
    if isinstance(matrix, StoredBCOO):
        return matrix
    as_number(name, matrix.data)
    if isinstance(matrix, sparse.CSC):
        flipped = _as_bcoo(name, matrix.T)
        return StoredBCOO.of(flipped.data, flipped.indices[:, ::-1], matrix.shape)
    if isinstance(matrix, sparse.BCSR) and (matrix.n_batch or matrix.n_dense):
        matrix = matrix.to_bcoo()
    if isinstance(matrix, sparse.BCOO):
        flat = matrix.update_layout(n_batch=0, n_dense=0) if matrix.n_batch or matrix.n_dense else matrix
        return StoredBCOO.of(flat.data, flat.indices, matrix.shape)
    # Indices that are known stay so under `jit`.
    with jax.ensure_compile_time_eval():
        if isinstance(matrix, sparse.COO):
            indices = jnp.stack([matrix.row, matrix.col], axis=1)
        else:
            rows = jnp.searchsorted(matrix.indptr, jnp.arange(len(matrix.data)), side="right") - 1
            indices = jnp.stack([rows, matrix.indices], axis=1)
    return StoredBCOO.of(matrix.data, indices, matrix.shape)


def _blocks(matrix: PyTree) -> tuple[list[Any], Any]:
    return jax.tree.flatten(matrix, is_leaf=lambda node: isinstance(node, sparse.BCOO | Opaque))


def matrix_shape(matrix: PyTree) -> tuple[int, int] | None:
    """Rows and columns of a result of `as_matrix`; `None` for a function."""
    if isinstance(matrix, Opaque):
        return None
    blocks, _ = _blocks(matrix)
    return blocks[0].shape[0], sum(block.shape[1] for block in blocks)


def domain(matrix: PyTree) -> PyTree | None:
    """A pytree shaped like the variable that a matrix acts on; `None` for a function."""
    if isinstance(matrix, Opaque):
        return None
    blocks, treedef = _blocks(matrix)
    return treedef.unflatten(np.broadcast_to(0.0, block.shape[1:]) for block in blocks)


def as_vector(name: str, vector: Any, size: int | None, reason: str) -> Any:
    """Return a scalar or a vector of a given size. A single column is taken as a vector."""
    vector = as_number(name, vector)
    shape = np.shape(vector)
    if len(shape) == 2 and shape[1] == 1:
        vector = vector.reshape(-1)
    if np.ndim(vector) > 1 or (np.ndim(vector) == 1 and size not in (None, vector.shape[0])):
        expected = "be a vector" if size is None else f"have shape ({size},), {reason}"
        raise ValueError(f"{name} must {expected}, but has shape {shape}.")
    return vector


def as_right_side(name: str, vector: Any, matrix_name: str, matrix: PyTree) -> PyTree:
    """Return what is subtracted from a matrix's image. A function's image may be any pytree."""
    shape = matrix_shape(matrix)
    if shape is None:
        return as_number_tree(name, vector)
    return as_vector(name, vector, shape[0], f"one entry for each row of {matrix_name}")


def flatten_right_side(name: str, vector: PyTree, image: Layout, dtype: Any) -> jax.Array:
    """Flatten a right-hand side that is a scalar or is shaped exactly like the image."""
    given, example = Layout.of(vector), image.example(dtype)
    if given == Layout.of(0.0) and not image.is_complex:
        return jnp.full(image.size, vector, dtype)
    if given.is_complex and not image.is_complex:
        raise TypeError(
            f"{name} is complex, but the image is real. For a complex variable, pass a complex x0."
        )
    if given.as_kind(False) == Layout.of(0.0):
        vector = tree.spread(name, vector, example)
    elif given.as_kind(False).size == image.as_kind(False).size == 1:
        vector = image.treedef.unflatten(jax.tree.leaves(vector))
    elif not image.admits(given):
        raise ValueError(f"{name} must be a scalar or be shaped like {image}, but is shaped {given}.")
    return image.flatten(vector).astype(dtype)


def as_operator(
    name: str, matrix: PyTree, variable: Layout, dtype: Any, read_pattern: bool = True
) -> tuple[operators.Operator, Layout]:
    """Return a matrix's operator on the flat variable, and the layout of its image."""
    if isinstance(matrix, Opaque):
        return _stage(matrix, variable, dtype, read_pattern)
    blocks, _ = _blocks(matrix)
    if any(block.ndim != 2 or (isinstance(block, StoredBCOO) and block.data.ndim != 1) for block in blocks):
        raise ValueError(f"{name} has a batch axis. Solve stacked problems under jax.vmap.")
    expected, entries = Layout.of(domain(matrix)), variable.as_kind(False)
    if expected.size != entries.size or (len(blocks) > 1 and expected != entries):
        raise ValueError(
            f"{name} acts on a variable shaped {expected}, but the variable is shaped {variable}."
        )
    maps = [_stored_operator(b, tree.complex_dtype(dtype) if tree.is_complex(b) else dtype) for b in blocks]
    image = Layout.vector(maps[0].shape[0]).as_kind(bool(variable.is_complex) or tree.holds_complex(matrix))
    if image.is_complex:
        paired = np.repeat(
            variable.is_complex or [False] * len(entries.shapes), [*map(math.prod, entries.shapes)]
        )
        maps = list(
            map(real_map, maps, np.split(paired, np.cumsum([m.shape[1] for m in maps[:-1]], dtype=int)))
        )
    return operators.join(maps, axis=1), image


def as_square_operator(name: str, matrix: PyTree, variable: Layout, dtype: Any) -> operators.Operator:
    square, image = as_operator(name, matrix, variable, dtype)
    if square.shape[0] != square.shape[1] or bool(image.is_complex) != bool(variable.is_complex):
        raise ValueError(f"{name} must be square, but maps {variable} to {image}.")
    return square


def _stored_operator(matrix: Any, dtype: Any) -> operators.Operator:
    if not isinstance(matrix, sparse.BCOO):
        return operators.Dense(jnp.asarray(matrix, dtype))
    if 0 in matrix.shape:
        return operators.Dense(jnp.zeros(matrix.shape, dtype))
    known, shape = getattr(matrix, "pattern", None), (matrix.shape[0], matrix.shape[1])
    xp: Any = jnp if known is None else np
    # BCOO counts negative coordinates from the end, and pads with ones that are out of range.
    rows, columns = (
        xp.where(v < 0, v + size, v)
        for v, size in zip(xp.asarray(matrix.indices, np.int32).T, shape, strict=True)
    )
    real = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
    values = jnp.asarray(matrix.data, dtype)
    rows = xp.where(real, rows, 0)
    columns = xp.where(real, columns, 0)
    if known is None:
        return operators.Sparse(jnp.where(real, values, 0), rows, columns, shape)
    return operators.Sparse.on(
        Pattern(rows, columns, shape), values if real.all() else jnp.where(real, values, 0)
    )


def _stage(
    function: Opaque, variable: Layout, dtype: Any, read_pattern: bool
) -> tuple[operators.Operator, Layout]:
    images = []

    def flat(x: jax.Array) -> jax.Array:
        image = function(variable.unflatten(x))
        images.append(Layout.of(image))
        return images[0].flatten(image).astype(dtype)

    staged = Traced(flat, jax.ShapeDtypeStruct((variable.size,), dtype))
    return operators.MatrixFree.of(staged, (images[0].size, variable.size), dtype, read_pattern), images[0]


def with_rounded_nonzeros(root: PyTree) -> PyTree:
    """Pad each BCOO whose pattern is not kept to one of a few sizes, so that similar ones share a program."""

    def padded(matrix: Any) -> Any:
        if matrix.pattern is not None:
            return matrix
        count, entries = int(matrix.nse), math.prod(matrix.shape)
        multiple = max(2 ** count.bit_length() // (2 * NONZERO_SIZES), NONZERO_MULTIPLE)
        extra = max(min(-(-max(count, 1) // multiple) * multiple, entries) - count, 0)
        leaves = np.pad(matrix.data, (0, extra)), np.pad(matrix.indices, ((0, extra), (0, 0)))
        return StoredBCOO.tree_unflatten((matrix.shape, None), leaves)

    return map_nodes(StoredBCOO, padded, root)
