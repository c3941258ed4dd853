"""The classical forward-backward method."""

from typing import ClassVar

from fastfb_jax.base.struct import Scalar
from fastfb_jax.methods.attouch_cabot import AttouchCabot


class KrasnoselskiiMann(AttouchCabot):
    """The forward-backward method of Passty (1979) and of Lions and Mercier (1979), plain or relaxed.

        z_{k+1} = (1 − ρ)·z_k + ρ·J(z_k − γ·C(z_k)),    γ < 2β·min(1, 2 − ρ)

    Its fixed-point residual is o(1/√k). On `PrimalDual` it is the method of Vũ and Condat.

    Args:
        relaxation: ρ in (0, 2).

    Example:
        >>> problem = fb.Composite(fb.L1(), fb.LeastSquares(jnp.eye(2), jnp.array([3.0, 0.5])))
        >>> print(fb.trace(problem, method=fb.KrasnoselskiiMann(), num_steps=1000).x.round(4) + 0)
        [2. 0.]
    """

    _bound: ClassVar[str] = "2β·min(1, 2 − ρ)"

    def __init__(self, *, relaxation: Scalar = 1.0) -> None:
        super().__init__(momentum=0.0, relaxation=relaxation)
