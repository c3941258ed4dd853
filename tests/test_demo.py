"""The demo's codes and gradient are right, and it prints them."""

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import demo
from tests.problems import clarabel


@pytest.fixture(scope="module")
def report():
    return demo.run(*demo.load())


def test_every_image_is_solved(report):
    assert report.solutions.success.all()
    assert report.solutions.residual.max() <= 1e-8
    np.testing.assert_allclose(report.solutions.x.sum(axis=1), 1, rtol=0, atol=1e-7)


@pytest.mark.parametrize("index", [0, 1, 100, demo.IMAGES - 1])
def test_codes_agree_with_clarabel(report, index):
    (B, images), _ = demo.load()
    x = cp.Variable(demo.ATOMS)
    value = clarabel(demo.WEIGHT * cp.norm1(x) + cp.sum_squares(B @ x - images[index]) / 2, [cp.sum(x) == 1])
    assert report.solutions.objective[index] == pytest.approx(value, rel=1e-7)
    np.testing.assert_allclose(report.solutions.x[index], x.value, rtol=0, atol=1e-6)


def test_the_gradient_agrees_with_the_finite_difference(report):
    assert abs(report.gradient) > 1e-3
    assert report.gradient == pytest.approx(report.finite_difference, rel=1e-5)


def test_it_prints_the_results(report, monkeypatch, capsys):
    monkeypatch.setattr(demo, "run", lambda *_: report)
    demo.main()
    printed = capsys.readouterr().out
    for text in (f"{demo.IMAGES} SOLVED", "worst residual", "solves per second", f"{report.gradient:+.8f}"):
        assert text in printed


def test_an_unsolved_image_fails_the_command(report, monkeypatch, capsys):
    stopped = report.solutions.replace(status=report.solutions.status.at[0].set(1))
    monkeypatch.setattr(demo, "run", lambda *_: report._replace(solutions=stopped))
    with pytest.raises(SystemExit, match="not solved"):
        demo.main()
    assert f"{demo.IMAGES - 1} SOLVED, 1 MAX_ITER" in capsys.readouterr().out
