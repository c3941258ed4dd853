"""The matrix-free splitting that `solve` uses for a quadratic h."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fastfb_jax.base.struct import PyTree, Scalar
from fastfb_jax.linalg import operators, tree
from fastfb_jax.problems.form import Form, Point, Structure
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

    def _arrive(self, y: Lifted) -> tuple[Point, jax.Array]:
        form, P, B = self.form, self.form.structure.P, self.form.structure.B
        slope = form.q + form.K.adjoint(y.dual) + B.adjoint(y.misfit)
        slope = slope if P is None else slope + P.apply(y.x)
        x, mu = form.primal_prox(y.x - self.tau * slope, self.tau)
        ahead = 2 * x - y.x
        u, dual = form.dual_prox(y.dual + self.sigma * form.constraint(ahead), self.sigma)
        return Point(x, mu, u, dual), (y.misfit + self.misfit_step * form.misfit(ahead)) / (
            1 + self.misfit_step
        )

    def backward(self, y: Lifted, force: None) -> Lifted:
        point, misfit = self._arrive(y)
        return Lifted(point.x, point.dual, misfit)

    def _coordinates(self, z: Lifted) -> tuple[jax.Array, jax.Array]:
        return z.x, z.dual

    def _lift(self, point: Point) -> Lifted:
        return Lifted(point.x, point.dual, self.form.misfit(point.x))

    def _certify(self, evaluation: Evaluation) -> Point:
        return self._arrive(evaluation.y)[0]


class Linearised(Splitting):
    """What `PrimalDual` becomes in `solve` when h is quadratic."""

    def _has_forward(self, form: Form) -> bool:
        return False

    def _misfit_scale(self, structure: Structure, scaling: Scaling) -> jax.Array:
        """One dual scale for all rows of B, which gives them unit length on average."""
        length = jnp.sum(structure.B.squared().apply(scaling.columns))
        return structure.B.shape[0] / jnp.where(length > 0, length, 1)

    def _setup(self, structure: Structure, scaling: Scaling, reused: bool) -> Setup:
        misfit_scale = self._misfit_scale(structure, scaling)
        rows = jnp.concatenate([scaling.rows, jnp.full(structure.B.shape[0], misfit_scale)])
        stacked = structure.replace(
            K=operators.join([structure.K, structure.B]),
            B=operators.empty(len(scaling.columns), structure.dtype),
        )
        norm = base.scaled_norm(stacked, scaling._replace(rows=rows))
        return Setup(scaling, norm, base.scaled_curvature(stacked, scaling), misfit_scale)

    def _bind(
        self, form: Form, setup: Setup, steps: Steps, limit: Scalar, factor: PyTree, near: Point
    ) -> Split:
        assert setup.norm is not None
        norm = jnp.where(setup.norm.upper > 0, setup.norm.upper, 1)
        tau, sigma = base.safe_step(steps.ratio * norm + steps.lipschitz), steps.ratio / norm
        return LinearisedSplit(
            form, tau * setup.scaling.columns, sigma * setup.scaling.rows, sigma * setup.extra
        )

    def _movement(self, form: Form, setup: Setup, change: Point) -> tuple[jax.Array, jax.Array]:
        primal, dual = super()._movement(form, setup, change)
        if not form.c.size:
            return primal, dual
        return primal, tree.root(dual**2 + jnp.sum(form.structure.B.apply(change.x) ** 2) / setup.extra)
