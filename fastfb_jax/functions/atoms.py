"""A function as a sum over blocks of simple convex sets, for the second-order steps that can use that."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fastfb_jax.base.struct import PyTree
from fastfb_jax.linalg.indexing import take
from fastfb_jax.linalg.tree import Layout

_PARAMETERS = ("lower", "upper", "curvature", "centre", "slope", "price", "exponent")


class Kind(enum.Enum):
    INTERVAL = enum.auto()  # lower ≤ p ≤ upper
    ELASTIC = enum.auto()  # the same, but p may lie outside, at `price` for each unit
    BALL = enum.auto()  # ‖p‖₂ ≤ upper
    LORENTZ = enum.auto()
    ROTATED = enum.auto()  # 2·p₀·p₁ ≥ the squared length of the rest
    EXPONENTIAL = enum.auto()
    POWER = enum.auto()  # p₀ has the `exponent`
    SEMIDEFINITE = enum.auto()
    LOG_DET = enum.auto()  # −price·log det p
    LOGARITHM = enum.auto()  # −price·log p
    ENTROPY = enum.auto()  # price·p·log p
    SIMPLEX = enum.auto()  # bounds on entries, and a fixed sum
    UNKNOWN = enum.auto()  # only the blocks are known


MATRIX_KINDS = Kind.SEMIDEFINITE, Kind.LOG_DET
TRIPLE_KINDS = Kind.EXPONENTIAL, Kind.POWER
# These hold exponentials, powers and reciprocals, whose values can lie many orders from all data.
GRADED_KINDS = *TRIPLE_KINDS, Kind.ROTATED
# Some scalings of single entries leave these as they are, so their prox takes steps that differ in a block.
SCALABLE_KINDS = *MATRIX_KINDS, *GRADED_KINDS
_PRICED_KINDS = Kind.ELASTIC, Kind.LOG_DET, Kind.LOGARITHM, Kind.ENTROPY


class Atom(NamedTuple):
    """φ(z − centre) + ⟨slope, z⟩ on each block z, where φ is ψ or, if `conjugate`, ψ*.

    ψ(p) is the indicator of a set of this kind, plus ½·curvature·p². Parameters broadcast against `entries`.
    """

    kind: Kind
    entries: np.ndarray  # a row for each block, with its entries in the flat variable
    lower: Any = -np.inf
    upper: Any = np.inf
    curvature: Any = 0.0
    conjugate: bool = False
    centre: Any = 0.0
    slope: Any = 0.0
    price: Any = np.inf
    exponent: Any = 0.0

    def of(self, vector: jax.Array) -> jax.Array:
        return take(vector, self.entries)

    def moved(self, offset: int) -> "Atom":
        return self._replace(entries=self.entries + offset)

    def flattened(self) -> "Atom":
        """With single entries as a vector, and not as a column."""
        flat: dict[str, Any] = {
            name: jnp.ravel(v) for name in _PARAMETERS if np.ndim(v := getattr(self, name))
        }
        return self._replace(entries=self.entries.ravel(), **flat)

    @property
    def curved(self) -> bool:
        """Whether the curvature may differ from zero."""
        return not (type(self.curvature) is float and self.curvature == 0)

    def scaled(self, weight: Any) -> "Atom":
        atom = self._replace(slope=weight * self.slope)
        if self.curved:
            atom = atom._replace(
                curvature=self.curvature / weight if self.conjugate else weight * self.curvature
            )
        if self.conjugate:
            return atom._replace(lower=weight * self.lower, upper=weight * self.upper)
        return atom._replace(price=weight * self.price) if self.kind in _PRICED_KINDS else atom

    def conjugated(self) -> "Atom":
        kind = Kind.UNKNOWN if self.kind in (Kind.SIMPLEX, *_PRICED_KINDS) else self.kind
        return self._replace(kind=kind, conjugate=not self.conjugate, centre=self.slope, slope=self.centre)


def blocks(kind: Kind, x: PyTree, size: int | None = None, **parameters: Any) -> list[Atom]:
    """Consecutive blocks of one size. By default the whole variable is one."""
    index = np.arange(Layout.of(x).size)
    return [Atom(kind, index.reshape(-1, size or index.size), **parameters)] if index.size else []


def intervals(x: PyTree, conjugate: bool = False, **parameters: PyTree) -> list[Atom]:
    """Each parameter is a Python number or is shaped like `x`."""
    layout = Layout.of(x)
    flat = {k: v if isinstance(v, float) else layout.flatten(v)[:, None] for k, v in parameters.items()}
    return blocks(Kind.ELASTIC if "price" in flat else Kind.INTERVAL, x, 1, conjugate=conjugate, **flat)


def merged(atoms: list[Atom], dtype: Any) -> list[Atom]:
    """With one atom for all blocks of a kind and a size, so that each is compiled once."""
    groups: dict[Any, list[Atom]] = {}
    for atom in atoms:
        groups.setdefault((atom.kind, atom.entries.shape[1], atom.conjugate), []).append(atom)

    def joined(group: list[Atom], name: str) -> Any:
        values = [getattr(atom, name) for atom in group]
        if all(isinstance(value, float) for value in values) and len(set(values)) == 1:
            return values[0]
        pairs = zip(values, group, strict=True)
        return jnp.concatenate(
            [jnp.broadcast_to(jnp.asarray(v, dtype), atom.entries.shape) for v, atom in pairs]
        )

    return [
        group[0]._replace(
            entries=np.concatenate([a.entries for a in group]), **{n: joined(group, n) for n in _PARAMETERS}
        )
        for group in groups.values()
    ]
