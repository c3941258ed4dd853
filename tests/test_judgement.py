"""The stopping rule and the certificates, at points and directions that are given, with no solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastfb_jax as fb
from fastfb_jax.engine.certificates import examine
from fastfb_jax.engine.residuals import measure
from fastfb_jax.engine.scales import ResidualScales
from fastfb_jax.problems.scaling import equilibrate
from fastfb_jax.problems.standardise import standardise

pytestmark = [pytest.mark.quick, pytest.mark.x64]

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
TOL, INF, NONE = 1e-8, np.inf, np.zeros(3)


@jax.jit
def _judged(problem, x, mu, dual, ray, weights):
    form = standardise(problem, None)[0].compact()
    scales = ResidualScales.of(form, equilibrate(form.structure), jnp.asarray(TOL)).with_squares(form)
    u = form.nearest_feasible(form.constraint(x) + 1e30 * jnp.sign(dual))
    point = form.point(jnp.append(x, u), jnp.append(mu, dual))
    residuals = measure(form, scales, point)
    direction = form.point(jnp.append(ray, 0 * u), jnp.append(0 * mu, weights))
    return residuals.total, examine(form, scales, point, residuals, direction)


def judged(data, x=NONE, mu=NONE, dual=NONE, ray=NONE, weights=NONE):
    """For three variables, one equality and two inequalities. Parts that `data` lacks constrain nothing."""
    blank = {"P": np.zeros((3, 3)), "q": NONE, "A": np.zeros((1, 3)), "b": [0], "G": np.zeros((2, 3))}
    blank |= {"h": [0, 0], "lb": np.full(3, -INF)}
    problem = fb.QP(**{name: np.asarray(value, float) for name, value in (blank | data).items()})
    return _judged(problem, *(np.asarray(v, float) for v in (x, mu, dual, ray, weights)))


def planted(rng):
    """A QP in random units and its solution. The equality has no multiplier, and the last entry is zero."""
    columns, rows, cost = 10 ** rng.uniform(-3, 3, 3), 10 ** rng.uniform(-3, 3, 3), 10 ** rng.uniform(-6, 6)
    root, K = rng.normal(size=(3, 3)), rows[:, None] * rng.uniform(0.5, 1, (3, 3)) / columns
    P = cost * (root @ root.T + np.eye(3)) / np.outer(columns, columns)
    x, dual = columns * [*rng.uniform(1, 2, 2), 0], cost * np.array([0, 1, 0]) / rows
    sides = K @ x + [0, 0, rows[2]]
    data = {"P": P, "q": -P @ x - K.T @ dual, "A": K[:1], "b": sides[:1], "G": K[1:], "h": sides[1:]}
    return data, {"x": x, "dual": dual}, cost / columns


@given(generators)
def test_a_solution_passes_in_any_units(rng):
    data, point, _ = planted(rng)
    assert judged(data, **point)[0] < TOL / 100


@given(generators)
def test_a_violated_row_fails_though_it_has_no_multiplier(rng):
    data, point, _ = planted(rng)
    assert judged(data | {"b": data["b"] * (1 + 1e-6)}, **point)[0] > TOL


@given(generators)
def test_a_force_fails_though_it_does_no_work(rng):
    data, point, force = planted(rng)
    assert judged(data | {"q": data["q"] + [0, 0, 1e-5 * force[2]]}, **point)[0] > TOL


def test_a_gap_fails_though_both_residuals_are_tiny():
    """A row misses the bound of x₂ by a hair, and their multipliers are huge."""
    data = {"P": np.eye(3), "q": [-1, -1, 0], "A": [[0, 0, 1]], "b": [-1e-13], "lb": [-INF, -INF, 0]}
    totals = [judged(data, [1, 1, 0], [0, 0, -size], [size, 0, 0])[0] for size in (1, 1e12)]
    assert totals[0] < TOL and totals[1] > 1e-3


@pytest.mark.parametrize("value", [np.nan, INF])
def test_a_point_that_is_not_finite_fails(value):
    assert judged({"P": np.eye(3)}, [0, value, 0])[0] == INF


# x₀ + x₁ = 2 and x₀ ≤ 0, with a last row that the cases vary.
ROWS = {"A": [[1, 1, 0]], "b": [2], "G": [[1, 0, 0], [0, 1, 0]]}
FARKAS = {
    "a proof": (ROWS | {"h": [0, 1]}, [-1, 1, 1], True),
    "a proof with a bound": (
        ROWS | {"G": [[0, 1, 0], [-1, 0, 1]], "h": [1, -3], "lb": [-INF, 0, 0]},
        [1, 0, 1],
        True,
    ),
    "no margin": (ROWS | {"h": [0, 2]}, [-1, 1, 1], False),
    "a margin that is rounding": (ROWS | {"h": [0, 2 - 1e-15]}, [-1, 1, 1], False),
    "rows that do not cancel": (ROWS | {"G": [[1, 0, 0], [0, 1, 1e-3]], "h": [0, 1]}, [-1, 1, 1], False),
    "negative weights on inequalities": (ROWS | {"h": [0, 3]}, [1, -1, -1], False),
}


@pytest.mark.parametrize("name", FARKAS)
def test_weights_prove_infeasibility_only_by_farkas_lemma(name):
    data, weights, proves = FARKAS[name]
    assert judged(data, weights=weights)[1].infeasible == proves


DOWNHILL = {"P": np.diag([0, 0, 1]), "q": [-1, 0, 1], "A": [[1, -1, 0]], "G": [[-1, 0, 0], [0, 0, 1]]}
RAYS = {
    "a proof": (DOWNHILL, True),
    "level": (DOWNHILL | {"q": [-1, 1, 1]}, False),
    "uphill": (DOWNHILL | {"q": [1, 0, 1]}, False),
    "curved": (DOWNHILL | {"P": np.diag([1e-9, 0, 1])}, False),
    "off an equality": (DOWNHILL | {"A": [[1, -1.001, 0]]}, False),
    "into an inequality": (DOWNHILL | {"G": [[1e-3, 0, 0], [0, 0, 1]]}, False),
}


@pytest.mark.parametrize("name", RAYS)
def test_a_ray_proves_unboundedness_only_if_it_is_flat_feasible_and_descends(name):
    data, proves = RAYS[name]
    assert judged(data, ray=[1, 1, 0])[1].unbounded == proves


@pytest.mark.parametrize(("second", "side", "forgiven"), [(1, 2, True), (1, 1.9, False), (1.001, 2, False)])
def test_rounding_explains_only_rows_that_repeat_each_other(second, side, forgiven):
    data = ROWS | {"G": [[1, second, 0], [0, 0, 1]], "h": [side, 1]}
    assert judged(data, dual=[-1, 1, 0], weights=[-1, 1, 0])[1].explained_by_rounding == forgiven
