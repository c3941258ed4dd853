"""Fast Forward-Backward splitting for JAX: compiled, batched and differentiable convex solves."""

from fastfb_jax.functions.base import Function
from fastfb_jax.functions.box import Box
from fastfb_jax.functions.l1 import L1


class SolverWarning(UserWarning):
    pass
