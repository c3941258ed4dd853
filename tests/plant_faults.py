"""Plant each fault in a copy of the package, and see whether the quick suite catches it.

python -m tests.plant_faults
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
RULE, PROOFS = "engine/residuals.py", "engine/certificates.py"
# A file, a line of it, and the fault.
FAULTS = {
    "the rows are not judged": (RULE, "jnp.maximum(worst_row, worst_column), gap)", "worst_column, gap)"),
    "the columns are not judged": (RULE, "jnp.maximum(worst_row, worst_column), gap)", "worst_row, gap)"),
    "the gap is not judged": (RULE, "worst_column), gap)", "worst_column), 0)"),
    "NaN passes": (RULE, "jnp.where(finite, v, jnp.inf)", "jnp.where(finite, v, 0)"),
    "a floor is too high": ("engine/allowances.py", "largest)) + finest", "largest)) * 1e6 + finest"),
    "rounding x does no harm": ("api/forward.py", "harm > 1,", "harm < 0,"),
    "a proof may leave a residual": (PROOFS, "residual / CERTIFICATE_ACCURACY(norm.dtype) +", "0 +"),
    "a margin may be rounding": (PROOFS, "+ CERTIFICATE_ROUNDINGS * rounding", "+ 0"),
    "weights may have any sign": (
        PROOFS,
        "weights, row_support = form.g.domain_support(_cancelling(form, scales, difference))",
        "weights, row_support = difference, (point.u * difference).sum()",
    ),
    "a ray may be curved": (PROOFS, "flat & descends &", "descends &"),
    "a ray may leave the rows": (PROOFS, "jnp.abs(image - allowed) / row", "0 * image"),
    "rows that conflict repeat": (PROOFS, "& (agree | ~violated)", ""),
    "the adjoint is not transposed": ("autodiff/rule.py", "partial(solve, True)", "partial(solve, False)"),
    "a failed derivative is silent": ("autodiff/rule.py", "where(failed, jnp.nan,", "where(failed, 0,"),
    "a failed instance has a derivative": (
        "autodiff/rule.py",
        "(outcome.status == Status.SOLVED) | (outcome.status == Status.MAX_ITER)",
        "outcome.status >= 0",
    ),
    "singular values never decide": (
        "autodiff/linear_solve.py",
        "system.usable & ~own[1].converged, system",
        "system.usable & False, system",
    ),
    "a singular solve strays": ("linalg/refinement.py", "x=x - found.unreachable", "x=x + 1e-3"),
    "the objective ignores the rows": (
        "autodiff/rule.py",
        " + tree.inner(dual, form.constraint(x)))",
        ")",
    ),
}
# The files that are most likely to fail soon go first.
ORDER = ["judgement", "derivatives", "linalg", "hard_inputs", "bad_scaling", "invariance"]


def first_failure(file, right, wrong):
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(ROOT, Path(folder, "copy"), ignore=shutil.ignore_patterns(".*"))
        path = copy / "fastfb_jax" / file
        source = path.read_text("utf-8")
        if source.count(right) != 1:
            raise LookupError(f"{file} should hold this once: {right}")
        path.write_text(source.replace(right, wrong), "utf-8")
        for tests in ([f"tests/test_{name}.py" for name in ORDER], ["tests"]):
            command = [
                sys.executable,
                "-m",
                "pytest",
                "-qx",
                "--tb=no",
                "--jax-defaults",
                "-m",
                "quick",
                *tests,
            ]
            output = subprocess.run(command, cwd=copy, capture_output=True, text=True).stdout
            if failed := [line for line in output.splitlines() if line.startswith("FAILED")]:
                return failed[0].removeprefix("FAILED ").partition(" - ")[0]
    return None


if __name__ == "__main__":
    missed = 0
    for name in sys.argv[1:] or FAULTS:
        failure = first_failure(*FAULTS[name])
        missed += failure is None
        print(f"{name}: {failure or 'NOT CAUGHT'}", flush=True)
    sys.exit(missed)
