"""Every function, built from three parameters in (0.3, 0.9), beside its model in CVXPY."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import optax
import pytest

import fastfb_jax as fb


class Case(NamedTuple):
    make: Callable
    model: Callable
    """(variable, parameters) to a list of objective terms and constraints."""
    shape: tuple = (6,)

    def split(self, x, p):
        items = self.model(x, p)
        constraints = [item for item in items if isinstance(item, cp.Constraint)]
        return sum(item for item in items if not isinstance(item, cp.Constraint)), constraints


def minimise(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.value


RAMP = np.array([0.5, 0.75, 1.0, 1.25, 1.5, 2.0], np.float32)
WAVE = np.array([1.0, -2.0, 0.5, 0.0, 1.5, -1.0], np.float32)
LABELS = np.array([2, 0, 0, 1, 2, 0])
# The third row is the sum of the others, whatever the parameters.
MIX = np.array([[1, 0], [0, 1], [1, 1]], np.float32)


def equations(p):
    rows = np.stack([RAMP, WAVE]) + p[0] * np.eye(2, 6, dtype=np.float32)
    return MIX @ rows, MIX @ p[1:]


def pinball(x, p):
    return [p[1] * cp.sum(cp.maximum(p[0] * x, (p[0] - 1) * x))]


def distance(x, p):
    nearest = cp.Variable(x.shape)
    return [p[1] * cp.norm(x - nearest), cp.norm1(nearest) <= 4 * p[0]]


def blocks(p):
    return fb.SeparableSum([fb.L2(p[0]), None, fb.Simplex(p[1])])


class Rows(fb.Function):
    """Applies a function of a list to the rows of a matrix."""

    function: fb.Function

    def __call__(self, x):
        return self.function(list(x))

    def prox(self, x, step):
        return x.at[:].set(self.function.prox(list(x), step))

    def _penalty(self, x):
        return self.function._penalty(list(x))


CASES = {
    "L2": Case(lambda p: fb.L2(3 * p[0]), lambda x, p: [3 * p[0] * cp.norm(x)]),
    "SquaredL2": Case(lambda p: fb.SquaredL2(p[0] * RAMP), lambda x, p: [p[0] / 2 * RAMP @ x**2]),
    "LInf": Case(lambda p: fb.LInf(3 * p[0]), lambda x, p: [3 * p[0] * cp.norm_inf(x)]),
    "ElasticNet": Case(
        lambda p: fb.ElasticNet(p[0], p[1]), lambda x, p: [p[0] * cp.norm1(x), p[1] / 2 * cp.sum_squares(x)]
    ),
    "GroupLasso-axis": Case(
        lambda p: fb.GroupLasso(2 * p, axis=0), lambda x, p: [2 * p @ cp.norm(x, axis=0)], (2, 3)
    ),
    "GroupLasso-labels": Case(
        lambda p: fb.GroupLasso(2 * p, groups=LABELS),
        lambda x, p: [2 * p[j] * cp.norm(x[np.flatnonzero(j == LABELS)]) for j in range(3)],
    ),
    "Huber": Case(lambda p: fb.Huber(p[0], weight=p[1]), lambda x, p: [p[1] / 2 * cp.sum(cp.huber(x, p[0]))]),
    "Hinge": Case(lambda p: fb.Hinge(p[0] * RAMP), lambda x, p: [p[0] * RAMP @ cp.pos(1 - x)]),
    "Quantile": Case(lambda p: fb.Quantile(p[0], weight=p[1]), pinball),
    "NuclearNorm": Case(lambda p: fb.NuclearNorm(2 * p[0]), lambda x, p: [2 * p[0] * cp.normNuc(x)], (3, 4)),
    "NegativeEntropy": Case(lambda p: fb.NegativeEntropy(p[0]), lambda x, p: [-p[0] * cp.sum(cp.entr(x))]),
    "LogBarrier": Case(lambda p: fb.LogBarrier(p[0]), lambda x, p: [-p[0] * cp.sum(cp.log(x))]),
    "Distance": Case(lambda p: fb.Distance(fb.L1Ball(4 * p[0]), p[1]), distance),
    "Orthant": Case(lambda p: fb.Orthant(), lambda x, p: [x >= 0]),
    "Simplex": Case(lambda p: fb.Simplex(3 * p[0]), lambda x, p: [x >= 0, cp.sum(x) == 3 * p[0]]),
    "CappedSimplex": Case(
        lambda p: fb.CappedSimplex(2 * p[0], p[1] * RAMP),
        lambda x, p: [x >= 0, x <= p[1] * RAMP, cp.sum(x) == 2 * p[0]],
    ),
    "L1Ball": Case(lambda p: fb.L1Ball(4 * p[0]), lambda x, p: [cp.norm1(x) <= 4 * p[0]]),
    "L2Ball": Case(lambda p: fb.L2Ball(2 * p[0]), lambda x, p: [cp.norm(x) <= 2 * p[0]]),
    "LInfBall": Case(lambda p: fb.LInfBall(p[0] * RAMP), lambda x, p: [cp.abs(x) <= p[0] * RAMP]),
    "Hyperplane": Case(lambda p: fb.Hyperplane(WAVE + p[0], p[1]), lambda x, p: [(WAVE + p[0]) @ x == p[1]]),
    "HalfSpace": Case(lambda p: fb.HalfSpace(WAVE + p[0], -p[1]), lambda x, p: [(WAVE + p[0]) @ x <= -p[1]]),
    "AffineSet": Case(
        lambda p: fb.AffineSet(*equations(p)), lambda x, p: [equations(p)[0][:2] @ x == equations(p)[1][:2]]
    ),
    "Simplex-axis": Case(lambda p: fb.Simplex(p, axis=0), lambda x, p: [x >= 0, cp.sum(x, 0) == p], (2, 3)),
    "L2-axis": Case(lambda p: fb.L2(2 * p, axis=-1), lambda x, p: [2 * p @ cp.norm(x, axis=1)], (3, 2)),
    "SecondOrderCone": Case(
        lambda p: fb.SecondOrderCone(), lambda x, p: [cp.SOC(x[:, 0], x[:, 1:], axis=1)], (2, 3)
    ),
    "PSDCone": Case(lambda p: fb.PSDCone(), lambda x, p: [x == x.T, x >> 0], (3, 3)),
    "ExponentialCone": Case(
        lambda p: fb.ExponentialCone(), lambda x, p: [cp.ExpCone(x[:, 0], x[:, 1], x[:, 2])], (3, 3)
    ),
    "PowerCone": Case(
        lambda p: fb.PowerCone(p), lambda x, p: [cp.PowCone3D(x[:, 0], x[:, 1], x[:, 2], p)], (3, 3)
    ),
    "LogDet": Case(lambda p: fb.LogDet(p[0]), lambda x, p: [x == x.T, -p[0] * cp.log_det(x)], (3, 3)),
    "Linear": Case(lambda p: fb.Linear(p[0] * WAVE), lambda x, p: [p[0] * WAVE @ x]),
    "Scaled-Shifted-Tilted": Case(
        lambda p: fb.Scaled(fb.Tilted(fb.Shifted(fb.L1(nonnegative=True), p[0] * WAVE), p[1] * WAVE), p[2]),
        lambda x, p: [p[2] * (cp.sum(x - p[0] * WAVE) + p[1] * WAVE @ x), x >= p[0] * WAVE],
    ),
    "Conjugate": Case(
        lambda p: fb.Conjugate(fb.Shifted(fb.Simplex(3 * p[0]), p[1] * WAVE)),
        lambda x, p: [3 * p[0] * cp.max(x), p[1] * WAVE @ x],
    ),
    "SeparableSum": Case(
        lambda p: Rows(blocks(p)),
        lambda x, p: [p[0] * cp.norm(x[0]), x[2] >= 0, cp.sum(x[2]) == p[1]],
        (3, 2),
    ),
    "Prox": Case(
        lambda p: fb.Prox(lambda x, step: x / (1 + step * p[0]), lambda x: p[0] / 2 * (x**2).sum()),
        lambda x, p: [p[0] / 2 * cp.sum_squares(x)],
    ),
    "Projection": Case(
        lambda p: fb.Projection(optax.projections.projection_box, -p[0], upper=p[1]),
        lambda x, p: [x >= -p[0], x <= p[1]],
    ),
}

every_case = pytest.mark.parametrize("name", CASES)
