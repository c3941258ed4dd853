"""The one linear system behind ADMM's resolvent, the Newton steps and the derivative:

(P + BᵀB + Wₓ)·x + Kᵀ·y = r
            K·x − W_y⁻¹·y = s

The weights are diagonal. Where they come in blocks, the system is rotated into their eigenvectors.
"""

from typing import NamedTuple

import jax

from fastfb_jax.base.struct import Struct
from fastfb_jax.linalg.operators import Operator
from fastfb_jax.linalg.rotations import Rotations, rotated


class Weights(NamedTuple):
    """The diagonals of Wₓ and W_y."""

    x: jax.Array
    y: jax.Array
    multiple: jax.Array | None = None  # of the solver's reference weights, where they are one


class KKTSystem(Struct):
    """The matrices of the system, without its weights."""

    P: Operator | None
    B: Operator
    K: Operator
    # The rotations of long blocks, if there are any, and the system before them.
    long: Rotations | None = None
    without_long: "KKTSystem | None" = None

    @property
    def maps(self) -> list[Operator]:
        return [m for m in (self.P, self.B, self.K) if m is not None]

    def curvature(self, v: jax.Array) -> jax.Array:
        """(P + BᵀB)·v."""
        if self.P is not None and not self.B.shape[0]:
            return self.P.apply(v)
        product = self.B.adjoint(self.B.apply(v))
        return product if self.P is None else product + self.P.apply(v)

    def product(self, weights: Weights, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """r and s."""
        return self.curvature(x) + weights.x * x + self.K.adjoint(y), self.K.apply(x) - y / weights.y

    def rotated(self, Q: Rotations) -> "KKTSystem":
        P = None if self.P is None else rotated(self.P, Q.x, Q.x)
        system = KKTSystem(P=P, B=rotated(self.B, None, Q.x), K=rotated(self.K, Q.u, Q.x))
        if not (Q.x.partition.long or Q.u.partition.long):
            return system
        others, long = zip(Q.x.parted(), Q.u.parted(), strict=True)
        return system.replace(long=Rotations(*long), without_long=self.rotated(Rotations(*others)))
