"""The benchmark's shortcuts give the iterates of plain `trace`."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfb_jax as fb
from benchmarks.paper import report
from benchmarks.paper.runner import Run, checkpoint_path
from benchmarks.paper.setting import METHODS, QUANTITIES, SIZES, Instance, recorded_steps
from benchmarks.paper.working_set import WorkingSet

STEPS = 3000


def sparse_instance(p, seed=0):
    instance = Instance.draw((3, p, 64), seed)
    return instance._replace(b=instance.b / 10, c=instance.c / 10)


def plain_history(instance, name, steps):
    history = fb.trace(instance.problem, **instance.choices(name), num_steps=STEPS).history
    return np.stack([history[quantity] for quantity in QUANTITIES], axis=1)[steps - 1]


# With 32 rows in B, the working set uses a Gram matrix.
@pytest.mark.parametrize(("name", "p"), [("flag", 32), ("alpha5", 8)])
def test_a_working_set_changes_no_iterate(name, p):
    instance = sparse_instance(p)
    choices, working_set = instance.choices(name), WorkingSet(instance, name)
    state = working_set.advance(choices["method"].init(*fb.split(instance.problem, **choices)), 100)
    for stop in range(200, STEPS + 1, 100):
        state = working_set.advance(state, stop)
    expected = fb.trace(instance.problem, **choices, num_steps=STEPS).state
    assert working_set.column_steps < 0.75 * 64 * STEPS
    for found, wanted in zip((*state.z, *state.last.y), (*expected.z, *expected.last.y), strict=True):
        assert_allclose(found, wanted, atol=1e-11, rtol=0)


def test_a_run_resumes_in_either_mode(tmp_path):
    instances, path = [sparse_instance(8, seed) for seed in range(2)], tmp_path / "run.npz"
    Run(instances, "alpha5", path).extend(100, vectorise=True)
    run = Run(instances, "alpha5", path)
    assert run.reached == 100
    run.extend(STEPS, vectorise=False)
    assert list(run.steps) == list(recorded_steps(STEPS))
    for i, instance in enumerate(instances):
        assert_allclose(run.history[:, i], plain_history(instance, "alpha5", run.steps), atol=1e-11, rtol=0)


def test_the_report_stops_at_the_step_that_every_method_reached(tmp_path):
    for name, reached in zip(METHODS, (200, 100, 100), strict=True):
        steps = recorded_steps(reached)
        history = np.broadcast_to(1 / steps[:, None, None], (len(steps), 2, 4))
        np.savez(checkpoint_path(tmp_path, SIZES[0], name), steps=steps, history=history)
    report.optima_path(tmp_path, SIZES[0]).write_text(json.dumps([[0.0, 1.0]] * 2))
    (result,) = report.collect(tmp_path)
    assert result["steps"][-1] == 100
    assert "| ‖Ax_k − b‖ | 1.00e-02 |" in report.table(result)
