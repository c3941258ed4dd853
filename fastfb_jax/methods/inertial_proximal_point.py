"""The inertial proximal point method."""

from fastfb_jax.base.struct import Scalar
from fastfb_jax.methods import common
from fastfb_jax.methods.lorenz_pock import LorenzPock
from fastfb_jax.problems.form import Form
from fastfb_jax.splittings.base import Splitting


class InertialProximalPoint(LorenzPock):
    """The inertial proximal point method of Alvarez and Attouch (2001): `LorenzPock` with C = 0.

        z_{k+1} = J(z_k + α·(z_k − z_{k−1}))

    Args:
        momentum: α in [0, 1/3).

    Example:
        >>> problem = fb.Inclusion(lambda z, step: (z + step) / (1 + step))  # M(z) = z − 1
        >>> print(fb.trace(problem, jnp.zeros(2), method=fb.InertialProximalPoint(), num_steps=50).x.round(4))
        [1. 1.]
    """

    def __init__(self, *, momentum: Scalar = 0.3) -> None:
        super().__init__(momentum=momentum)

    def _check(self, form: Form, splitting: Splitting) -> None:
        common.require_no_forward(self, form, splitting, "LorenzPock")
