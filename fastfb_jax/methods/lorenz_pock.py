"""The inertial forward-backward method."""

from typing import ClassVar

from fastfb_jax.base.struct import Scalar
from fastfb_jax.methods import common
from fastfb_jax.methods.attouch_cabot import AttouchCabot


class LorenzPock(AttouchCabot):
    """The inertial forward-backward method of Lorenz and Pock (2015), with constant momentum.

        y_k     = z_k + α·(z_k − z_{k−1})
        z_{k+1} = J(y_k − γ·C(y_k)),    γ < 2β·(1 − 3α)/(1 − α)²

    Args:
        momentum: α in [0, 1/3).

    Example:
        >>> problem = fb.Composite(fb.L1(), fb.LeastSquares(jnp.eye(2), jnp.array([3.0, 0.5])))
        >>> print(fb.trace(problem, method=fb.LorenzPock(), num_steps=100).x.round(4) + 0)
        [2. 0.]
    """

    _bound: ClassVar[str] = "2β(1 − 3α)/(1 − α)²"

    def __init__(self, *, momentum: Scalar = 0.2) -> None:
        super().__init__(momentum=common.as_small_momentum(momentum), relaxation=1.0)
