"""The matrix-free splitting that `solve` uses for a quadratic h."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base.struct import PyTree, Scalar
from fastfb_jax.linalg import operators
from fastfb_jax.linalg.guards import nonzero
from fastfb_jax.problems.form import Form, Structure
from fastfb_jax.problems.point import Point
from fastfb_jax.problems.scaling import Scaling
from fastfb_jax.splittings import base
from fastfb_jax.splittings.base import Evaluation, Setup, Split, Splitting, Steps


class Lifted(NamedTuple):
    x: jax.Array
    dual: jax.Array
    misfit: jax.Array  # the dual variable of ½‖Bx − c‖²


class LinearisedSplit(Split):
    """The primal-dual splitting with all of a quadratic h inside M, so that there is no forward part.

    Least squares joins K as extra rows. P is subtracted from the metric, which turns its resolvent into
    a gradient at y.
    """

    tau: jax.Array
    sigma: jax.Array
    misfit_step: jax.Array

    @property
    def has_forward(self) -> bool:
        return False

    def forward(self, z: Lifted) -> None:
        return None

    def _resolvent(self, y: Lifted) -> base.Certified:
        form, P, B = self.form, self.form.structure.P, self.form.structure.B
        gradient = form.q + form.K.adjoint(y.dual) + B.adjoint(y.misfit)
        gradient = gradient if P is None else gradient + P.apply(y.x)
        return base.primal_dual_step(
            form, y.x, y.dual, gradient, lambda x: form.constraint(2 * x - y.x), self.tau, self.sigma
        )

    def backward(self, y: Lifted, force: None) -> Lifted:
        found = self._resolvent(y)
        misfit = y.misfit + self.misfit_step * self.form.misfit(2 * found.x - y.x)
        return Lifted(found.x, found.dual, misfit / (1 + self.misfit_step))

    def coordinates(self, z: Lifted) -> tuple[jax.Array, jax.Array]:
        return z.x, z.dual

    def lift(self, point: Point) -> Lifted:
        return Lifted(point.x, point.dual, self.form.misfit(point.x))

    def certify(self, evaluation: Evaluation) -> Point:
        return Point.of(*self._resolvent(evaluation.y))


class Linearised(Splitting):
    """What `PrimalDual` becomes in `solve` when h is quadratic."""

    def has_forward(self, form: Form) -> bool:
        return False

    def _misfit_scale(self, structure: Structure, scaling: Scaling) -> jax.Array:
        """One dual scale for all rows of B, which gives them unit length on average."""
        length = jnp.sum(structure.B.squared().apply(scaling.columns))
        return structure.B.shape[0] / nonzero(length)

    def setup(self, structure: Structure, scaling: Scaling, reused: bool) -> Setup:
        misfit_scale = self._misfit_scale(structure, scaling)
        rows = jnp.concatenate([scaling.rows, jnp.full(structure.B.shape[0], misfit_scale)])
        stacked = structure.replace(
            K=operators.join([structure.K, structure.B]),
            B=operators.empty(len(scaling.columns), structure.dtype),
        )
        norm = base.scaled_norm(stacked, scaling._replace(rows=rows))
        return Setup(scaling, norm, base.scaled_curvature(stacked, scaling), misfit_scale)

    def bind(
        self, form: Form, setup: Setup, steps: Steps, limit: Scalar, factor: PyTree, near: Point
    ) -> Split:
        assert setup.norm is not None
        norm = nonzero(setup.norm.upper)
        tau, sigma = base.safe_step(steps.primal_weight * norm + steps.lipschitz), steps.primal_weight / norm
        return LinearisedSplit(
            form, tau * setup.scaling.columns, sigma * setup.scaling.rows, sigma * setup.extra
        )

    def movement(self, form: Form, setup: Setup, change: Point) -> tuple[jax.Array, jax.Array]:
        primal, dual = super().movement(form, setup, change)
        if not form.c.size:
            return primal, dual
        return primal, dual + jnp.sum(form.structure.B.apply(change.x) ** 2) / setup.extra
