"""The plan, and that programs hold what it says and nothing else."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import fastfb_jax as fb
from fastfb_jax.base import platform
from fastfb_jax.base.batching import Batch
from fastfb_jax.engine import active_set, loop, run
from fastfb_jax.engine.plan import plan
from fastfb_jax.engine.state import Algorithm, Options
from fastfb_jax.problems.standardise import standardise
from fastfb_jax.splittings import exact
from tests.problems import qp_data, reference_qp

DEFAULTS = Options(100_000, True, True, True, True, default=True)
CHAIN = scipy.sparse.diags_array([2.0, -1, -1], offsets=[0, 1, -1], shape=(400, 400))
SMALL = fb.QP(**qp_data(26, 3, 20))


def planned(problem, name="cpu", **options):
    return plan(standardise(problem, None)[0], DEFAULTS._replace(**options), name)


@pytest.mark.parametrize(
    ("problem", "name", "options", "algorithm", "rescue"),
    [
        (SMALL, "cpu", {}, Algorithm.ACTIVE_SET, False),
        (SMALL, "cpu", {"rescue": True}, Algorithm.ACTIVE_SET, True),
        (SMALL.elastic(1.0), "cpu", {}, Algorithm.ACTIVE_SET, False),
        (
            fb.Composite(fb.SquaredL2(), A=np.ones((9, 3)), g=fb.Hinge()),
            "cpu",
            {},
            Algorithm.ACTIVE_SET,
            False,
        ),
        (fb.QP(**qp_data(4, 1, 9)), "gpu", {}, Algorithm.ACTIVE_SET, False),
        (SMALL, "gpu", {}, Algorithm.FAST_FB, False),
        (SMALL, "cpu", {"polish": False}, Algorithm.FAST_FB, False),
        (SMALL, "cpu", {"precision": "float32"}, Algorithm.ACTIVE_SET, False),
        (SMALL, "cpu", {"max_iter": 60}, Algorithm.FAST_FB, False),
        (fb.Composite(A=np.ones((9, 3)), g=fb.Huber()), "cpu", {"rescue": True}, Algorithm.FAST_FB, False),
        (fb.QP(CHAIN, np.ones(400), lb=0.0), "cpu", {}, Algorithm.INTERIOR, False),
        (fb.QP(CHAIN, np.ones(400), lb=0.0), "cpu", {"precision": "float32"}, Algorithm.INTERIOR, True),
        (fb.Composite(A=np.ones((3, 2)), g=fb.ExponentialCone()), "gpu", {}, Algorithm.INTERIOR, False),
        (fb.Composite(A=np.ones((3, 2)), g=fb.SecondOrderCone()), "cpu", {}, Algorithm.FAST_FB, False),
        (fb.QP(CHAIN, np.ones(400), lb=0.0), "cpu", {"rescue": True}, Algorithm.INTERIOR, True),
        (
            fb.Composite(fb.L1(), fb.LeastSquares(np.ones((128, 2048)), 1.0)),
            "cpu",
            {},
            Algorithm.WORKING_SET,
            True,
        ),
    ],
)
def test_each_kind_has_its_algorithm(problem, name, options, algorithm, rescue):
    found = planned(problem, name, **options)
    assert (found.algorithm, found.rescue) == (algorithm, rescue) and all(found.reasons)
    assert name == "cpu" or found.batch is found.reusing_batch is Batch.TOGETHER


def test_only_a_tpu_solves_small_float32_data_in_float32(x64_off):
    assert [planned(SMALL, name).arithmetic.inner.name for name in platform.PLATFORMS] == ["float64"] * 2 + [
        "float32"
    ]


@pytest.fixture
def traces(monkeypatch):
    """The names of the parts of the solver that were traced, in order."""
    found = []

    def watch(module, name, label):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *args, **kw: found.append(label) or original(*args, **kw))

    watch(run, "equilibrate", "scaling")
    watch(active_set, "_step", "pivots")
    watch(loop, "_round", "loop")
    jax.clear_caches()
    yield found
    jax.clear_caches()


def total(q, **options):
    return fb.solve(SMALL.replace(q=q), **options).x.sum()


@pytest.mark.parametrize(("name", "algorithm"), [("cpu", "pivots"), ("cuda", "loop"), ("tpu", "loop")])
@pytest.mark.slow
def test_the_solver_is_traced_once_for_the_platform_that_it_is_lowered_for(name, algorithm, traces, x64_off):
    stacked = jax.jit(jax.vmap(jax.grad(lambda qs: jax.jit(jax.vmap(total))(qs).sum())))
    traced = stacked.trace(jnp.ones((2, 3, 26)))
    assert not traces
    traced.lower(lowering_platforms=(name,))
    assert traces == ["scaling", algorithm]


@pytest.mark.parametrize(
    ("rescue", "parts"), [(None, ["pivots"]), (False, ["pivots"]), (True, ["pivots", "loop"])]
)
def test_a_traced_program_holds_the_rescue_only_if_asked(rescue, parts, traces):
    jax.jit(lambda q: total(q, rescue=rescue)).lower(SMALL.q)
    assert traces[1:] == parts


@pytest.mark.parametrize(("options", "unoptimised"), [({}, 2), ({"polish": False}, 0)])
def test_eager_pivots_are_optimised_once_they_have_run_often(options, unoptimised, monkeypatch):
    entry, data, calls = sys.modules[fb.solve.__module__], qp_data(3, 1, 7), []
    program = entry._unoptimised
    monkeypatch.setattr(entry, "_unoptimised", lambda *args: calls.append(1) or program(*args))
    monkeypatch.setattr(entry.eager, "UNOPTIMISED_CALLS", 2)
    for _ in range(4):
        assert_allclose(fb.solve(fb.QP(**data), **options).x, reference_qp(**data)[0], atol=1e-6)
    assert len(calls) == unoptimised


@pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="XLA makes loops native unasked")
def test_a_whole_batch_of_pivots_is_one_native_function():
    program = jax.jit(jax.vmap(total)).lower(jnp.ones((3, len(SMALL.q)))).as_text()
    assert 0 < program.count("xla_cpu_small_call") <= 2


@pytest.mark.slow
def test_the_rescue_goes_on_from_an_undecided_point(monkeypatch):
    data = qp_data(5, 1, 11)
    monkeypatch.setattr(exact.pivots, "cycling_limit", lambda rows: 0)
    monkeypatch.setattr(active_set, "_IDLE_STEPS", 0)
    traced = jax.jit(fb.solve, static_argnames="rescue")
    assert traced(fb.QP(**data)).status == fb.Status.MAX_ITER
    with pytest.warns(fb.SolverWarning, match="MAX_ITER"):
        fb.solve(fb.QP(**data), rescue=False)
    for solution in traced(fb.QP(**data), rescue=True), fb.solve(fb.QP(**data)):
        assert solution.success
        assert_allclose(solution.x, reference_qp(**data)[0], atol=1e-7)
    jax.clear_caches()


@pytest.mark.parametrize("value", [1, "yes", np.ones(1)])
def test_a_rescue_that_is_no_switch_is_refused(value):
    with pytest.raises(TypeError, match="rescue must be True, False or None"):
        fb.solve(SMALL, rescue=value)


@pytest.mark.parametrize(
    "splitting", [None, fb.ADMM(), fb.PrimalDual()], ids=["default", "ADMM", "PrimalDual"]
)
@pytest.mark.slow
def test_prepare_solve_and_explain_follow_one_plan(splitting):
    both = {"splitting": splitting}, {"prepared": fb.prepare(SMALL, splitting=splitting)}
    direct, prepared = (fb.solve(SMALL, **options) for options in both)
    assert direct.iterations == prepared.iterations
    name = type(splitting).__name__ if splitting else "ExactResolvent"
    for options in both:
        report = fb.explain(SMALL, direct, **options)
        assert re.search(r"splitting +(\w+)", report)[1] == name


@pytest.mark.quick
def test_the_readme_s_batch_factorises_its_matrix_once(monkeypatch):
    factorised, original = [], exact.inverse_root
    monkeypatch.setattr(
        exact, "inverse_root", lambda M: jax.debug.callback(factorised.append, M) or original(M)
    )
    rng = np.random.default_rng(0)
    B, cs = rng.normal(size=(20, 50)), rng.normal(size=(64, 20))

    def count(cs):
        factorised.clear()
        code = lambda c: fb.solve(fb.Composite(fb.L1(0.5), fb.LeastSquares(B, c), A=np.ones(50), b=1.0))  # noqa: E731
        assert jax.jit(jax.vmap(code))(cs).success.all()
        jax.effects_barrier()
        return len(factorised)

    # B is wide, so the first attempt, without regularisation, fails.
    assert count(cs) == 2
    jax.clear_caches()


def test_a_class_that_closes_over_a_traced_value_still_works():
    def shrunk(weight):
        class Ridge(fb.Function):
            def __call__(self, x):
                return weight / 2 * jnp.sum(x**2)

            def prox(self, x, step):
                return x / (1 + step * weight)

        return fb.solve(fb.Composite(Ridge(), fb.LeastSquares(np.eye(2), np.ones(2)))).x

    assert_allclose(jax.jit(shrunk)(3.0), 0.25, atol=1e-7)
