"""What is compiled, and when."""

import os
import re
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfb_jax as fb
from tests.problems import qp_data, reference_qp

ROOT = Path(__file__).parents[1]


@pytest.fixture
def compilations(caplog):
    """How often a solver was compiled since this was last asked."""

    def count():
        found = len(re.findall(r"Compiling (jit\()?_?solve\b", caplog.text))
        caplog.clear()
        return found

    with jax.log_compiles():
        yield count


def test_one_program_serves_easy_infeasible_and_wildly_scaled_problems(compilations):
    data = qp_data(6, 1, 9)
    easy = fb.solve(fb.QP(**data))
    assert compilations() == 1
    assert_allclose(easy.x, reference_qp(**data)[0], atol=1e-7)

    conflicting = data | {
        "G": np.vstack([data["G"][:-1], -data["G"][0]]),
        "h": np.append(data["h"][:-1], -99),
    }
    with pytest.warns(fb.SolverWarning, match="INFEASIBLE"):
        fb.solve(fb.QP(**conflicting))

    full, units = fb.solve(fb.QP(**data)), np.logspace(-6, 6, 6)
    assert full.iterations == easy.iterations
    assert_allclose(full.x, easy.x, atol=1e-12)
    wild = {"P": units[:, None] * data["P"] * units} | {name: data[name] * units for name in "qAG"}
    assert_allclose(units * fb.solve(fb.QP(**data | wild)).x, easy.x, atol=1e-7)
    assert compilations() == 0


def test_wild_units_need_no_second_program(compilations):
    curvature = np.array([1e-9, 1.0, 1e9])
    assert_allclose(fb.solve(fb.QP(np.diag(curvature), -curvature, ub=2.0)).x, 1)
    assert compilations() == 1


def test_cvxpy_keeps_its_program_when_the_nonzeros_change(compilations):
    x, target = cp.Variable(7), np.linspace(-1, 2, 7)
    for kept in range(1, 8):
        row = 1.0 * (np.arange(7) < kept)
        cp.Problem(cp.Minimize(cp.sum_squares(x) - 2 * target @ x), [row @ x == 1]).solve(
            solver=fb.CvxpySolver()
        )
        assert_allclose(x.value, target + row * (1 - row @ target) / kept, atol=1e-7)
    assert compilations() == 1


@pytest.mark.parametrize("n", [9, 300])
def test_files_of_one_shape_share_a_program(n, compilations, tmp_path):
    solve = jax.jit(fb.solve)
    for kept in range(n - 3, n):
        lines = ["Minimize", " cost: " + " + ".join(f"{i + 1} x{i}" for i in range(n)), "Subject To"]
        lines += [f" r{k}: " + " + ".join(f"x{i}" for i in range(n - kept, n)) + f" >= {k}" for k in range(5)]
        (path := tmp_path / "cover.lp").write_text("\n".join([*lines, "End"]))
        assert_allclose(solve(fb.read_problem(path)).objective, 4 * (n - kept + 1), rtol=1e-7)
    assert compilations() == 1


@pytest.mark.slow
def test_the_manual_s_persistent_cache_serves_a_second_process(tmp_path):
    setting = re.search(
        r"^jax\.config\.update\(\"jax_compilation_cache_dir.*", (ROOT / "docs/index.md").read_text(), re.M
    )
    script = (
        f"import jax, numpy as np, fastfb_jax as fb; {setting[0]}\n"
        "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0)\n"
        "jax.monitoring.register_event_listener(lambda event, **_: print(event))\n"
        "assert fb.solve(fb.QP(np.eye(2), np.ones(2), lb=0.0)).success"
    )
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(ROOT)}, "text": True}
    first, second = (subprocess.check_output([sys.executable, "-c", script], **options) for _ in range(2))
    assert "cache_misses" in first
    assert "cache_hits" in second and "cache_misses" not in second
