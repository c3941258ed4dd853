import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import fastfb_jax as fb
from fastfb_jax.api.trace import Trace

matplotlib.use("agg")
STEPS = np.arange(1, 11)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def made_up(scale=1.0, **records):
    values = np.multiply.outer(scale, 1 / STEPS)
    history = {
        "tangent_residual": values,
        "velocity": values,
        "feasibility": 0 * values,
        "objective": -values,
    }
    return Trace(None, None, history | {"step": np.broadcast_to(STEPS, values.shape)} | records, None)


def test_default_panels_skip_what_is_zero_and_share_colours():
    figure = fb.plot_convergence({"plain": made_up(), "fast": made_up(gap=1 / STEPS**2)})
    assert [panel.get_ylabel() for panel in figure.axes] == ["tangent residual", "velocity", "gap"]
    first, _, gap = figure.axes
    assert (first.get_xscale(), first.get_yscale()) == ("log", "log")
    assert [text.get_text() for text in first.get_legend().get_texts()] == ["plain", "fast"]
    assert [line.get_color() for line in gap.lines] == [first.lines[1].get_color()]
    assert_allclose(gap.lines[0].get_xydata(), np.c_[STEPS, 1 / STEPS**2])


@pytest.mark.filterwarnings("error")
def test_it_draws_on_given_axes_and_keeps_the_objective_and_zeros_linear():
    figure, axes = pyplot.subplots(1, 2)
    assert fb.plot_convergence(made_up(), ["objective", "feasibility"], axes=axes) is figure
    assert [panel.get_yscale() for panel in axes] == ["linear", "linear"]
    assert axes[0].get_legend() is None


def test_a_batch_is_drawn_as_its_mean_and_range():
    (panel,) = fb.plot_convergence(made_up(np.array([1.0, 3.0])), "velocity").axes
    assert_allclose(panel.lines[0].get_ydata(), 2 / STEPS)
    assert len(panel.collections) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({},), "traces must be"),
        ((made_up().history,), "traces must be"),
        ((made_up(), "gap"), "records must be among"),
        ((made_up(x=np.ones((10, 3))), "x"), "one number a step"),
    ],
)
def test_a_wrong_argument_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fb.plot_convergence(*arguments)


def test_without_matplotlib_the_package_imports_and_the_error_names_the_extra():
    code = "import sys; sys.modules['matplotlib'] = None; import fastfb_jax as fb; fb.plot_convergence({})"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert 'ImportError: plot_convergence needs matplotlib: pip install "fastfb-jax[plot]"' in result.stderr
