"""A quick part of the benchmark on public problems, and the rule that judges it."""

import highspy
import numpy as np
import pytest
import scipy.sparse

import fastfb_jax as fb
from benchmarks.public import problems, report, results, run, solvers
from tests.problems import data_folder, slow

QUICK = [
    ("maros_meszaros", "QADLITTL.mat"),
    pytest.param("maros_meszaros", "QFORPLAN.mat", marks=slow),  # its multipliers are unbounded
    ("netlib", "sc50b.mps.gz"),
    ("netlib_infeasible", "itest2.mps"),
]


def references(folder):
    data_folder(folder)
    return problems.references(folder)


@pytest.mark.parametrize(("folder", "file"), QUICK)
def test_right_answer(folder, file):
    reference = references(folder)[file]
    problem = problems.load(folder, file)
    solution = solvers.fastfb(problem, 1e-6)()
    assert problems.judge(problem, reference, solution.status, solution.x).verdict == "right"


def highs_answer(data):
    """The status and point that HiGHS finds from the arrays that were read."""
    highs, rows = highspy.Highs(), data.A
    highs.setOptionValue("output_flag", False)
    highs.addVars(len(data.q), data.lb, data.ub)
    highs.changeColsCost(len(data.q), np.arange(len(data.q)), data.q)
    highs.addRows(rows.shape[0], data.lower, data.upper, rows.nnz, rows.indptr, rows.indices, rows.data)
    highs.run()
    return highs.modelStatusToString(highs.getModelStatus()).replace(
        "Optimal", "solved"
    ), highs.getSolution().col_value


@pytest.mark.parametrize("folder", problems.FOLDERS[1:])
def test_every_small_file_reads_as_published(folder):
    for reference in references(folder).values():
        if reference.size == "small":
            problem = problems.load(folder, reference.file)
            data = problems.arrays(problem)
            assert data.A.shape == (reference.rows, reference.variables), reference.file
            if problem.P is None:
                assert problems.judge(problem, reference, *highs_answer(data)).verdict == "right", (
                    reference.file
                )


def test_qps_files_agree_with_their_matlab_copies():
    for file in filter(lambda file: file.endswith(".QPS"), references("formats")):
        read = problems.arrays(problems.load("formats", file))
        copy = problems.arrays(problems.load("maros_meszaros", file.replace(".QPS", ".mat")))
        for a, b in zip(read, copy, strict=True):
            a, b = (v.toarray() if scipy.sparse.issparse(v) else v for v in (a, b))
            # The copies were rounded on the way: 0.589015 of DUALC8 is stored as 0.58901500003.
            np.testing.assert_allclose(a, b, rtol=1e-9, err_msg=file)


@pytest.mark.parametrize(
    ("truth", "status", "x", "verdict"),
    [
        ("solved", fb.Status.SOLVED, [1, 0], "right"),
        ("solved", "solved", [1 + 1e-4, 0], "open"),
        ("solved", "solved", [1.1, 0], "false"),
        ("solved", "solved", [1.1, -0.1], "false"),
        ("solved", "solved", [np.nan, 0], "false"),
        ("solved", fb.Status.MAX_ITER, [1, 0], "open"),
        ("solved", "infeasible", None, "false"),
        ("infeasible", "infeasible", None, "right"),
        ("infeasible", "unbounded", None, "false"),
        ("infeasible", "solved", [1, 0], "false"),
    ],
)
def test_rule(truth, status, x, verdict):
    problem = fb.QP(None, [1, 1], A=scipy.sparse.csr_array([[1.0, 1.0]]), b=[1], lb=[0, 0], ub=[2, 2])
    reference = problems.Reference("set", "file", 2, 1, truth, 1.0, "small")
    assert problems.judge(problem, reference, status, x).verdict == verdict


@slow
def test_run_survives_a_timeout_and_is_reported(tmp_path):
    pytest.importorskip("osqp")
    files = references("netlib")
    chosen = [files["sctap3.mps.gz"], files["sc50b.mps.gz"]]
    machine = dict.fromkeys(["date", "device", "cpu", "cores", "system"], "") | {"versions": {}}
    for rows in run.isolated("osqp", chosen, {"large": 1e-4, "small": 60}):
        results.save(tmp_path, "osqp", rows, machine)
    assert [row.status for row in results.read_rows(tmp_path, "osqp")] == ["solved", "timeout"]
    assert "| Large files | 0 of 1 |" in report.write_report(tmp_path, tmp_path)
    assert (tmp_path / "public_profile.png").exists()
