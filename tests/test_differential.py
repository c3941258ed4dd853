"""A few hundred random hard problems against independent references, and checks of those references."""

import numpy as np
import pytest

import fastfb_jax as fb
from benchmarks import differential
from benchmarks.differential import active_set, newton, qp
from benchmarks.differential.cases import cast
from benchmarks.differential.families import APPLICATIONS


@pytest.mark.parametrize("family", ["random-6-float64", "random-6-float32"])
@pytest.mark.slow
def test_no_false_status_and_no_bad_gradient(family):
    found = dict(differential.verdicts(family, range(240)))
    bad = ("false", "wrong gradient", "NaN gradient")
    assert {seed: str(result) for seed, result in found.items() if result.verdict in bad} == {}
    assert sum(result.verdict == "right" for result in found.values()) >= 0.95 * len(found)
    assert sum("gradient" in result.errors for result in found.values()) >= 0.25 * len(found)


@pytest.mark.parametrize("family", APPLICATIONS)
def test_references_are_verified_and_most_have_a_gradient(family):
    references = [differential.make_case(family, seed).reference for seed in range(20)]
    assert all(reference.status == fb.Status.SOLVED and reference.unique for reference in references)
    assert sum(reference.gradient is not None for reference in references) >= 14


def minimiser(case, data):
    if "B" in data:
        return newton.reference(data, case.w, case.x_unit).x
    cost = case.data_units["q"].min() * case.x_unit.min()
    rng = np.random.default_rng(0)
    return qp.qp_case(rng, data, x_unit=case.x_unit, cost_unit=cost, note="", dtype=float).reference.x


@pytest.mark.parametrize("family", ["random-6-float64", *APPLICATIONS])
@pytest.mark.slow
def test_reference_gradients_match_finite_differences(family):
    rng, checked = np.random.default_rng(0), 0
    for seed in range(6):
        case = differential.make_case(family, seed)
        data = cast(case.data, float)
        for name, gradient in (case.reference.gradient or {}).items():
            direction = rng.normal(size=gradient.shape) * case.data_units[name] * ~np.isnan(gradient)
            if name == "P":
                # A congruence keeps P semidefinite.
                scale = rng.normal(size=len(gradient))
                direction = (scale[:, None] + scale) * data["P"] * ~np.isnan(gradient)
            terms = np.nan_to_num(gradient) * direction
            size = max(abs(terms).sum(), 1)
            step = 1e-7 / size**0.5
            ahead, behind = (
                minimiser(case, data | {name: data[name] + t * direction}) for t in (step, -step)
            )
            assert abs(case.w @ (ahead - behind) / (2 * step) - terms.sum()) < 1e-4 * size, (seed, name)
            checked += 1
    assert checked >= 4


def soft_limit(wish, curvature, price):
    """The u nearest to `wish`, with u ≤ 1 + slack."""
    data = {"P": np.diag([1, curvature]), "q": [-wish, price], "G": [[1, -1]], "h": [1]}
    data |= {"lb": [-np.inf, 0], "ub": [np.inf, np.inf]}
    return qp.qp_case(np.random.default_rng(0), data, x_unit=1.0, cost_unit=1.0, sizes=[1, 1], note="")


def test_a_heavy_price_excuses_no_error_in_the_kkt_conditions():
    program, _ = qp.as_program(soft_limit(2, 0, 1e9).data)
    assert active_set.is_optimal(program, np.array([1.0, 0]), np.array([1, 1e9 - 1]))
    assert not active_set.is_optimal(program, np.array([1 - 1e-9, 0]), np.array([1, 1e9 - 1]))
    program, _ = qp.as_program(soft_limit(0.5, 0, 1e9).data)
    assert not active_set.is_optimal(program, np.array([1.0, 0]), np.array([-0.5, 1e9 + 0.5]))


def test_only_the_entries_that_have_a_derivative_are_judged():
    idle = soft_limit(0.5, 1e9, 0)
    assert idle.reference.gradient["q"][0] == pytest.approx(-idle.w[0])
    assert np.isnan(idle.reference.gradient["lb"][1])
    assert np.isnan(soft_limit(1, 0, 1e3).reference.gradient["q"][0])
    free = soft_limit(0.5, 0, 0).reference
    assert free.status == fb.Status.SOLVED and not free.unique and free.gradient is None


def test_each_fault_gets_its_verdict():
    case = soft_limit(2, 0, 1e9)
    gradient = case.reference.gradient
    right = differential.Answer(fb.Status.SOLVED, case.reference.x, 1, gradient)

    def verdict(precision=None, **changes):
        return differential.judge(case, right._replace(**changes), precision).verdict

    assert verdict() == "right"
    assert verdict(status=fb.Status.MAX_ITER) == "undecided"
    assert verdict(status=fb.Status.INFEASIBLE) == "false"
    assert verdict(x=right.x + 2e-3) == verdict(x=right.x * np.nan) == "false"
    assert verdict("float32", x=right.x + 2e-3) == "right"
    assert verdict(gradient=gradient | {"h": 1.02 * gradient["h"]}) == "wrong gradient"
    assert verdict(gradient=gradient | {"h": np.nan * gradient["h"]}) == "NaN gradient"
