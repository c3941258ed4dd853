"""Parameters out of range, steps beyond their bounds, and methods that do not apply."""

import re

import jax
import numpy as np
import pytest

import fastfb_jax as fb
from tests.problems import paper_data, paper_problem

A, b, B, c = paper_data(4, 9, 14)
BETA = 1 / np.linalg.norm(B, 2) ** 2
LASSO, CONSTRAINED = fb.Composite(fb.L1(), fb.LeastSquares(B, c)), paper_problem(A, b, B, c)
SMOOTH = fb.Composite(h=fb.LeastSquares(B, c))
COCOERCIVE = fb.Inclusion(fb.L1().prox, lambda z: z, beta=1.0)
MONOTONE = fb.Inclusion(fb.L1().prox, lambda z: z, lipschitz=1.0)


def name(value):
    return type(value).__name__ if isinstance(value, fb.Method) else None


OUT_OF_RANGE = [
    (fb.KrasnoselskiiMann, "relaxation", 2.0),
    (fb.DouglasRachford, "relaxation", 0.0),
    (fb.HeavyBall, "momentum", 1.0),
    (fb.InertialProximalPoint, "momentum", 0.34),
    (fb.MoudafiOliny, "momentum", -0.1),
    (fb.LorenzPock, "momentum", 0.34),
    (fb.AttouchCabot, "momentum", 1.0),
    (fb.AttouchCabot, "relaxation", 1.2),
    (fb.CRIFBA, "alpha", 3.0),
    (fb.CRIFBA, "delta", 9.0),
    (fb.CRIFBA, "relaxation", 1.0),
    (fb.FastKM, "alpha", 2.0),
    (fb.FastKM, "relaxation", 2.1),
    (fb.Halpern, "relaxation", float("nan")),
    (fb.FLAG, "theta", 1.1),
]


@pytest.mark.parametrize(
    ("kind", "argument", "value"), [*OUT_OF_RANGE, (fb.FLAG, "step", 0.0), (fb.FLAG, "penalty", -1.0)]
)
def test_a_parameter_out_of_range_is_named(kind, argument, value):
    with pytest.raises(ValueError, match=f"^{argument} must be"):
        kind(**{argument: value})


@pytest.mark.parametrize(("kind", "argument", "value"), OUT_OF_RANGE)
def test_a_traced_parameter_out_of_range_is_flagged(kind, argument, value):
    assert kind()._admissible()
    assert not jax.jit(lambda v: kind(**{argument: v})._admissible())(value)


@pytest.mark.parametrize(
    ("method", "limit"),
    [
        (fb.KrasnoselskiiMann(relaxation=1.5), 1),
        (fb.HeavyBall(momentum=0.75), 0.5),
        (fb.MoudafiOliny(momentum=0.2), 0.8),
        (fb.LorenzPock(momentum=0.2), 1.25),
        (fb.AttouchCabot(momentum=0.5, relaxation=0.3), 1.6),
        (fb.CRIFBA(relaxation=0.25), 0.75),
        (fb.FastKM(relaxation=1.25), 1.5),
        (fb.Halpern(relaxation=0.5), 2),
        (fb.FISTA(), 1),
        (fb.Tseng(), 1),
        (fb.ForwardReflectedBackward(), 0.5),
    ],
    ids=name,
)
def test_step_limits(method, limit):
    assert float(method.step_limit()) == pytest.approx(limit, rel=2e-6)


def test_fista_takes_its_classical_step_and_no_more():
    fb.split(LASSO, method=fb.FISTA(), splitting=fb.ForwardBackward(BETA))
    with pytest.raises(ValueError, match="beyond the method's bound"):
        fb.split(LASSO, method=fb.FISTA(), splitting=fb.ForwardBackward(1.001 * BETA))


@pytest.mark.parametrize("run", [fb.split, fb.solve])
def test_flag_refuses_a_step_beyond_its_bound(run):
    bound = BETA / (BETA * 2 * np.linalg.norm(A, 2) ** 2 + 1)
    with pytest.raises(ValueError, match=f"beyond FLAG's bound.*{bound:.6g}"):
        run(CONSTRAINED, method=fb.FLAG(step=1.001 * bound, penalty=2))


@pytest.mark.parametrize(
    ("method", "problem", "splitting", "reason"),
    [
        (fb.HeavyBall(), LASSO, None, "takes no prox"),
        (fb.HeavyBall(), COCOERCIVE, None, "only for minimising"),
        (fb.FISTA(), CONSTRAINED, None, "only for minimising"),
        (fb.FISTA(), LASSO, fb.ADMM(), "ForwardBackward alone"),
        (fb.Tseng(), CONSTRAINED, fb.PrimalDual(), "ForwardBackward alone"),
        (fb.InertialProximalPoint(), LASSO, None, "splitting=ADMM(), or LorenzPock"),
        (fb.AcceleratedProximalPoint(), COCOERCIVE, None, "forward part. Use Halpern"),
        (fb.DouglasRachford(), COCOERCIVE, None, "needs the resolvent"),
        (fb.DouglasRachford(), CONSTRAINED, fb.PrimalDual(), "ADMM alone"),
        (fb.FLAG(), LASSO, None, "needs constraints Ax = b"),
        (fb.FLAG(), fb.Composite(A=A, g=fb.L1()), None, "neither g nor inequalities"),
        (fb.FLAG(), CONSTRAINED, fb.ADMM(), "its own splitting"),
        (fb.KrasnoselskiiMann(), MONOTONE, None, "only monotone"),
        (fb.MoudafiOliny(), MONOTONE, None, "only monotone"),
        (fb.CRIFBA(), MONOTONE, None, "only monotone"),
        (fb.Halpern(), MONOTONE, None, "only monotone"),
        (fb.FastKM(), CONSTRAINED, fb.ForwardBackward(), "Use the splitting PrimalDual"),
    ],
    ids=name,
)
def test_a_method_that_does_not_apply_says_why(method, problem, splitting, reason):
    with pytest.raises(ValueError, match=f"^{name(method)} does not apply.*{re.escape(reason)}"):
        fb.trace(problem, np.zeros(14), method=method, splitting=splitting, num_steps=1)


@pytest.mark.parametrize("kind", [fb.FastKM, fb.Halpern])
def test_a_reflection_needs_there_to_be_no_forward_part(kind):
    with pytest.raises(ValueError, match="relaxation must be below 2"):
        fb.split(LASSO, method=kind(relaxation=2))
