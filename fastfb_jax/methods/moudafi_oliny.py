"""The inertial method that takes its forward step at the iterate."""

from typing import Any, ClassVar

from fastfb_jax.base.struct import PyTree, Scalar
from fastfb_jax.methods import common
from fastfb_jax.methods.base import Method, State
from fastfb_jax.splittings.base import Split


class MoudafiOliny(Method):
    """The inertial method of Moudafi and Oliny (2003), with constant momentum.

        z_{k+1} = J(z_k + α·(z_k − z_{k−1}) − γ·C(z_k)),    γ < 2β·(1 − 3α)

    Args:
        momentum: α in [0, 1/3).

    Example:
        >>> problem = fb.Composite(fb.L1(), fb.LeastSquares(jnp.eye(2), jnp.array([3.0, 0.5])))
        >>> print(fb.trace(problem, method=fb.MoudafiOliny(), num_steps=100).x.round(4) + 0)
        [2. 0.]
    """

    momentum: Scalar

    _bound: ClassVar[str] = "2β(1 − 3α)"

    def __init__(self, *, momentum: Scalar = 0.1) -> None:
        self.momentum = common.as_small_momentum(momentum)

    def init(self, split: Split, z: PyTree) -> State:
        return State.start(z, split.forward(z), z)

    def step(self, split: Split, state: State) -> State:
        y = common.with_momentum(state.z, state.memory, self.momentum)
        last = split.evaluate(y, split.forward(state.z))
        return state.advance(last.z, last, state.z)

    def step_limit(self) -> Scalar:
        return 2 * (1 - 3 * self.momentum)

    def _admissible(self) -> Any:
        return common.is_small_momentum(self.momentum)
