"""The fast iterative shrinkage-thresholding algorithm."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base.struct import PyTree, Scalar
from fastfb_jax.linalg import tree
from fastfb_jax.methods import common
from fastfb_jax.methods.base import Method, State
from fastfb_jax.problems.form import Form
from fastfb_jax.splittings.base import Split, Splitting
from fastfb_jax.splittings.forward_backward import ForwardBackward


class Memory(NamedTuple):
    previous: PyTree
    t: jax.Array


class FISTA(Method):
    """FISTA of Beck and Teboulle (2009), for min f + h, whose objective converges as O(1/k²).

        t_{k+1} = (1 + √(1 + 4·t_k²))/2,    t_0 = 0
        y_k     = z_k + (t_k − 1)/t_{k+1}·(z_k − z_{k−1})
        z_{k+1} = prox_γf(y_k − γ·∇h(y_k)),    γ ≤ β

    Example:
        >>> problem = fb.Composite(fb.L1(), fb.LeastSquares(jnp.eye(2), jnp.array([3.0, 0.5])))
        >>> print(fb.trace(problem, method=fb.FISTA(), num_steps=20).x.round(4) + 0)
        [2. 0.]
    """

    _bound: ClassVar[str] = "β"

    def init(self, split: Split, z: PyTree) -> State:
        return State.start(z, split.forward(z), Memory(z, jnp.zeros((), tree.common_dtype(z))))

    def step(self, split: Split, state: State) -> State:
        previous, t = state.memory
        t_next = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
        last = common.forward_backward(split, common.with_momentum(state.z, previous, (t - 1) / t_next))
        return state.advance(last.z, last, Memory(state.z, t_next))

    def step_limit(self) -> Scalar:
        # γ = β itself is admissible, however it was rounded.
        return 1 + 1e-6

    def _splitting(self, form: Form) -> Splitting:
        return ForwardBackward()

    def _check(self, form: Form, splitting: Splitting) -> None:
        common.require_minimisation(self, form, splitting)
