"""Halpern's anchored iteration."""

from typing import ClassVar

from fastfb_jax.base.struct import PyTree, Scalar
from fastfb_jax.linalg import tree
from fastfb_jax.methods import common
from fastfb_jax.methods.base import State
from fastfb_jax.splittings.base import Split


class Halpern(common.UpToReflection):
    """The anchored iteration of Halpern (1967), whose fixed-point residual is O(1/k).

        z_{k+1} = z_0/(k + 2) + (1 − 1/(k + 2))·((1 − ρ)·z_k + ρ·J(z_k − γ·C(z_k))),    γ < 2β·min(1, 2 − ρ)

    The anchor holds it to that rate even on easy problems, until a restart in `solve` moves the anchor.

    Args:
        relaxation: ρ in (0, 2), or up to 2 where there is no forward part.

    Example:
        >>> problem = fb.Composite(fb.L1(), fb.LeastSquares(jnp.eye(2), jnp.array([3.0, 0.5])))
        >>> print(fb.trace(problem, method=fb.Halpern(), num_steps=1000).x.round(2) + 0)
        [2. 0.]
    """

    relaxation: Scalar

    _bound: ClassVar[str] = "2β·min(1, 2 − ρ)"

    def __init__(self, *, relaxation: Scalar = 1.0) -> None:
        self.relaxation = common.as_up_to_reflection(relaxation)

    def init(self, split: Split, z: PyTree) -> State:
        return State.start(z, split.forward(z), z)

    def step(self, split: Split, state: State) -> State:
        anchor, last = state.memory, common.forward_backward(split, state.z)
        z = common.relaxed(last, self.relaxation)
        return state.advance(
            tree.combine((1, z), (1 / (state.real_k + 2), tree.subtract(anchor, z))), last, anchor
        )
