"""The heavy ball method."""

from typing import Any, ClassVar

from fastfb_jax.base.checks import as_scalar
from fastfb_jax.base.struct import Scalar
from fastfb_jax.functions.calculus import Zero
from fastfb_jax.methods import common
from fastfb_jax.methods.moudafi_oliny import MoudafiOliny
from fastfb_jax.problems.form import Form
from fastfb_jax.splittings.base import Splitting
from fastfb_jax.splittings.forward_backward import ForwardBackward


class HeavyBall(MoudafiOliny):
    """The heavy ball method of Polyak (1964): `MoudafiOliny` for a smooth h alone.

        z_{k+1} = z_k + α·(z_k − z_{k−1}) − γ·∇h(z_k),    γ < 2β·(1 − α)

    The bound holds for every convex h. The longer steps that suit a quadratic can cycle on others.

    Args:
        momentum: α in [0, 1).

    Example:
        >>> problem = fb.Composite(h=fb.LeastSquares(jnp.eye(2), jnp.array([3.0, 0.5])))
        >>> print(fb.trace(problem, method=fb.HeavyBall(), num_steps=100).x.round(4))
        [3.  0.5]
    """

    _bound: ClassVar[str] = "2β(1 − α)"

    def __init__(self, *, momentum: Scalar = 0.5) -> None:
        self.momentum = as_scalar("momentum", momentum, _in_range, "in [0, 1)")

    def step_limit(self) -> Scalar:
        return 2 * (1 - self.momentum)

    def _splitting(self, form: Form) -> Splitting:
        return ForwardBackward()

    def _check(self, form: Form, splitting: Splitting) -> None:
        common.require_minimisation(self, form, splitting)
        if not isinstance(form.f.function, Zero):
            raise common.refusal(self, "it takes no prox, so no f and no bounds. Use MoudafiOliny or FISTA.")

    def _admissible(self) -> Any:
        return _in_range(self.momentum)


def _in_range(momentum: Scalar) -> Scalar | bool:
    return (momentum >= 0) & (momentum < 1)
