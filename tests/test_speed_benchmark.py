"""The speed benchmark's generators, checker and runner. Nothing here is timed."""

import os
import time
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.common import Worker, run_isolated
from benchmarks.speed import problems
from benchmarks.speed.cases import CASES, Case
from benchmarks.speed.check import exact_gradient
from benchmarks.speed.measure import best_digits, judge, next_digits
from benchmarks.speed.problems import Batch
from benchmarks.speed.reference import reference
from benchmarks.speed.run import alternate
from benchmarks.speed.solvers import OURS, SOLVERS, Answer, ours, scs
from benchmarks.speed.tables import write_tables
from tests.problems import reference_qp

QPS = Case("qps", "QPs", partial(problems.dense_qps, 3, 10, True), "gradient")
PAPER = Case("paper", "Paper", partial(problems.paper_problem, 3, 10, 20), "solve")


def test_a_small_batch_is_the_start_of_a_large_one():
    small, large = problems.dense_qps(2, 10, False), problems.dense_qps(4, 10, False)
    assert all(np.array_equal(array, large.own[name][:2]) for name, array in small.own.items())


def test_missing_control_data_names_the_variable(monkeypatch):
    monkeypatch.delenv("FASTFB_DATA", raising=False)
    with pytest.raises(problems.MissingData, match="FASTFB_DATA"):
        problems.control_qps()


def test_the_qp_reference_agrees_with_cvxpy():
    batch = QPS.generate()
    np.testing.assert_allclose(reference(batch)["x"][0], reference_qp(**batch.first)[0], atol=1e-7)


def test_the_lasso_reference_is_a_sparse_fixed_point():
    batch = problems.lassos(1, 30, 80)
    (x,), data = reference(batch)["x"], batch.first
    v = x - (data["B"] @ x - data["c"]) @ data["B"]
    np.testing.assert_allclose(x, v - np.clip(v, -data["weight"], data["weight"]), atol=1e-10)
    assert 0 < np.count_nonzero(x) < 30


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", "PqAbGh")
def test_the_reference_gradient_agrees_with_differences(name, shared):
    batch = problems.dense_qps(2, 10, shared)
    gradient = exact_gradient(name, batch, reference(batch))
    direction = np.random.default_rng(1).normal(size=gradient.shape)
    if name == "P":
        direction = direction + direction.swapaxes(-1, -2)

    def loss(step):
        parts = (batch.shared, batch.own)
        moved = [part | {name: part[name] + step * direction} if name in part else part for part in parts]
        return np.sum((reference(Batch(*moved))["x"] - 1) ** 2) / 2

    assert np.vdot(gradient, direction) == pytest.approx((loss(1e-6) - loss(-1e-6)) / 2e-6, rel=1e-5)


def test_the_checker_refuses_wrong_answers():
    batch = QPS.generate()
    exact = reference(batch)
    right = Answer(exact["x"], {"q": exact["dx"]})
    assert judge(QPS, batch, exact, right)["accurate"]
    for fault in (
        {"x": exact["x"] + 2e-6 * np.eye(3, 10) * np.maximum(1, abs(exact["x"]))},
        {"x": exact["x"] * np.nan},
        {"gradient": {"q": exact["dx"] * 1.01}},
        {"gradient": {"q": exact["dx"], "h": np.full((3, 10), np.nan)}},
        {"solved": [True, False, True]},
    ):
        assert not judge(QPS, batch, exact, right._replace(**fault))["accurate"]


@pytest.mark.parametrize("start", [3, 7, 11])
def test_a_peer_gets_the_loosest_accurate_tolerance(start):
    trials = {}
    while (digits := next_digits(trials, start)) is not None:
        trials[digits] = {"accurate": digits >= 7, "error": 5 * 10.0**-digits}
    assert best_digits(QPS, trials) == 7


def test_our_runner_is_accurate():
    batch = QPS.generate()
    assert judge(QPS, batch, reference(batch), ours.setup(QPS, batch)(None).call())["accurate"]


def test_a_peer_agrees_on_the_papers_problem():
    batch = PAPER.generate()
    assert judge(PAPER, batch, reference(batch), scs.setup(PAPER, batch)(1e-9).call())["accurate"]


def test_a_hanging_process_is_stopped():
    assert run_isolated(time.sleep, 60, timeout=0.2).failure == "timeout"


def test_a_worker_waits_until_it_is_asked(tmp_path):
    worker = Worker(os.mkdir, tmp_path / "made")
    assert run_isolated(abs, -1, timeout=60).values == [1] and not (tmp_path / "made").exists()
    worker.next(60)
    worker.close()
    assert (tmp_path / "made").exists()


def test_solvers_alternate_so_that_a_drift_cancels():
    order = []

    def worker(name, cost):
        def turn(_):
            order.append(name)
            return {"seconds": cost * 2 ** ((len(order) - 1) // 2)}

        return SimpleNamespace(next=turn)

    records = alternate({OURS: worker(OURS, 1e-4), "qpax": worker("qpax", 3e-4)}, timeout=1)
    assert order[:4] == [OURS, "qpax"] * 2
    assert records["qpax"]["ratio"] == pytest.approx(3)


@pytest.mark.parametrize(
    "generate",
    [
        partial(problems.cone_problems, 3, 6, 4, 3),
        partial(problems.linear_programs, 3, (6, 1, 18)),
        partial(problems.ill_conditioned_qps, 3, (6, 1, 18)),
    ],
    ids=["cones", "lp", "ill-conditioned"],
)
@pytest.mark.slow
def test_both_we_and_a_peer_meet_the_reference_of_each_family(generate, x64_off):
    case, batch = Case("family", "", generate, "solve", dtype="float32"), generate()
    for ready in ours.setup(case, batch)(None), scs.setup(case, batch, "dense")(1e-11):
        assert judge(case, batch, reference(batch), ready.call())["accurate"]


def summary(results, folder):
    machine = dict.fromkeys(("date", "device", "cpu", "cores", "system"), "") | {"versions": {}}
    write_tables(results, machine, folder)
    return (folder / "speed.md").read_text()


def test_the_summary_takes_a_peers_fastest_accurate_run_and_marks_our_misses(tmp_path):
    records = {
        OURS: {"seconds": 1.0, "ratio": 1.0, "accurate": False},
        "qpax": {"seconds": 5.0, "ratio": 5.0, "accurate": True},
        "qpax-map": {"seconds": 2.0, "ratio": 2.04, "accurate": True},
        "qpax-implicit": {"seconds": 0.5, "ratio": 0.5, "accurate": False},
    }
    assert "| 1.0 s (inaccurate) | – | – | – | 2.0× |" in summary(
        {"qp50x256-own-gradient": records}, tmp_path
    )


def test_tables_show_failures(tmp_path):
    results = {name: {s: {"failure": "hung"} for s in case.solvers} for name, case in CASES.items()}
    assert "(failed)" in summary(results, tmp_path)
    assert f"| {SOLVERS['qpax'].label} |" in (tmp_path / "speed_solvers.md").read_text()
