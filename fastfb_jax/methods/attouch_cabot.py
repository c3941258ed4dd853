"""The relaxed inertial forward-backward method, of which four others are special cases."""

from typing import Any, ClassVar

from fastfb_jax.base.checks import as_scalar, is_traced
from fastfb_jax.base.struct import PyTree, Scalar
from fastfb_jax.methods import common
from fastfb_jax.methods.base import Method, State
from fastfb_jax.splittings.base import Split


class AttouchCabot(Method):
    """The relaxed inertial forward-backward method of Attouch and Cabot (2019), with constant parameters.

        y_k     = z_k + α·(z_k − z_{k−1})
        z_{k+1} = (1 − ρ)·y_k + ρ·J(y_k − γ·C(y_k)),    γ < 2β·min(1, 2 − ρ·(1 − α + 2α²)/(1 − α)²)

    Args:
        momentum: α in [0, 1).
        relaxation: ρ in (0, 2(1 − α)²/(1 − α + 2α²)). More momentum needs a smaller ρ.

    Example:
        >>> problem = fb.Composite(fb.L1(), fb.LeastSquares(jnp.eye(2), jnp.array([3.0, 0.5])))
        >>> print(fb.trace(problem, method=fb.AttouchCabot(), num_steps=100).x.round(4) + 0)
        [2. 0.]
    """

    momentum: Scalar
    relaxation: Scalar

    _bound: ClassVar[str] = "2β·min(1, 2 − ρ(1 − α + 2α²)/(1 − α)²)"

    def __init__(self, *, momentum: Scalar = 0.3, relaxation: Scalar = 0.7) -> None:
        self.momentum = as_scalar("momentum", momentum, lambda a: (a >= 0) & (a < 1), "in [0, 1)")
        largest = 2.0 if is_traced(momentum) else 2 / float(_inflation(self.momentum))
        self.relaxation = as_scalar(
            "relaxation", relaxation, lambda rho: (rho > 0) & (rho < largest), f"in (0, {largest:.6g})"
        )

    def init(self, split: Split, z: PyTree) -> State:
        return State.start(z, split.forward(z), z)

    def step(self, split: Split, state: State) -> State:
        last = common.forward_backward(split, common.with_momentum(state.z, state.memory, self.momentum))
        return state.advance(common.relaxed(last, self.relaxation), last, state.z)

    def step_limit(self) -> Scalar:
        return common.relaxed_step_limit(self.relaxation * _inflation(self.momentum))

    def _admissible(self) -> Any:
        alpha, rho = self.momentum, self.relaxation
        return (alpha >= 0) & (alpha < 1) & (rho > 0) & (rho * _inflation(alpha) < 2)


def _inflation(alpha: Scalar) -> Scalar:
    """The factor by which momentum uses up the room for relaxation."""
    return (1 - alpha + 2 * alpha**2) / (1 - alpha) ** 2
