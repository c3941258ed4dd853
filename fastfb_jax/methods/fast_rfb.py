"""The Fast Reflected Forward-Backward method."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from fastfb_jax.base import loops, settings
from fastfb_jax.base.checks import as_scalar, is_traced
from fastfb_jax.base.struct import PyTree, Scalar
from fastfb_jax.linalg import tree
from fastfb_jax.methods.base import Method, State
from fastfb_jax.methods.fast_fb import as_alpha, extrapolate
from fastfb_jax.splittings.base import Split

# At the default α, c is near its bound α − 1. Steps are shorter than FastFB's, so momentum waits longer.
DEFAULT_CORRECTION = 1.9
SLOW_REFLECTED_CONTRACTION = 0.97


class FastRFB(Method):
    """The method of Boţ, Nguyen and Zong (2025) for a C that is monotone and L-Lipschitz.

        y_k     = z_k + (1 − α/(k + α))·(z_k − z_{k−1}) + (1 − c/(k + α))·(y_{k−1} − z_k)
        z_{k+1} = J(y_k − γ·C(z_k + y_k − y_{k−1})),    γ < 1/(2L)

    Its tangent residual is o(1/k), and a step evaluates C once, at a point that may lie outside the domain of
    M. On a problem with constraints, `splitting=ForwardBackward()` gives that paper's primal-dual algorithm.

    Args:
        alpha: α > 2. A larger value brings the momentum in later.
        c: Strictly between α/2 and α − 1. The default is the middle.

    Example:
        >>> rotation = jnp.array([[0.0, 1.0], [-1.0, 0.0]])
        >>> problem = fb.Inclusion(None, lambda z: rotation @ (z - 1), lipschitz=1.0)
        >>> print(fb.trace(problem, jnp.zeros(2), method=fb.FastRFB(), num_steps=300).x.round(4))
        [1. 1.]
    """

    alpha: Scalar
    c: Scalar

    _bound: ClassVar[str] = "1/(2L)"
    accepts_monotone: ClassVar[bool] = True

    def __init__(self, alpha: Scalar = 10.0, *, c: Scalar | None = None) -> None:
        self.alpha = as_alpha(alpha)
        self.c = as_scalar(
            "c",
            (3 * self.alpha - 2) / 4 if c is None else c,
            lambda c: is_traced(self.alpha) or _is_between(c, self.alpha),
            "strictly between α/2 and α − 1",
        )

    def init(self, split: Split, z: PyTree) -> State:
        return State.start(z, split.forward(z), z)

    def step(self, split: Split, state: State) -> State:
        z, before = state.z, state.last.y
        y = extrapolate(state.real_k, self.alpha, z, state.memory, before, self.c)
        last = split.evaluate(
            y, self._force(split, tree.combine((1, z), (1, tree.subtract(y, before))), state)
        )
        return state.advance(last.z, last, z)

    def _force(self, split: Split, reflected: PyTree, state: State) -> PyTree:
        return split.forward(reflected)

    def step_limit(self) -> Scalar:
        return 0.5

    def _admissible(self) -> Any:
        return _is_between(self.c, self.alpha)


def _is_between(c: Any, alpha: Any) -> Any:
    return (c > alpha / 2) & (c < alpha - 1)


class OnDemandFastRFB(FastRFB):
    """The default for a monotone C. Its momentum is on once an epoch has contracted slowly.

    Until then α is huge, and this is the reflected forward-backward method of Cevher and Vũ (2021).
    """

    slow: Scalar

    def __init__(self, slow: Scalar = SLOW_REFLECTED_CONTRACTION) -> None:
        super().__init__(settings.DEFAULT_ALPHA, c=DEFAULT_CORRECTION)
        self.slow = slow

    def _for_epoch(self, contraction: jax.Array) -> Method:
        plain = contraction < self.slow
        return self.replace(
            alpha=jnp.where(plain, settings.PLAIN_ALPHA, self.alpha),
            c=jnp.where(plain, settings.PLAIN_ALPHA, self.c),
        )

    def _force(self, split: Split, reflected: PyTree, state: State) -> PyTree:
        """C may be undefined beyond a bound, which the reflection crosses in the step after reaching it."""
        # What a huge α leaves of the momentum would keep it across for ever.
        exact = tree.combine((2, state.z), (-1, state.memory))
        reflected = loops.select(self.alpha == settings.PLAIN_ALPHA, exact, reflected)
        new, old = split.forward(reflected), state.last.force
        return jax.tree.map(lambda new, old: jnp.where(jnp.isnan(new), old, new), new, old)
