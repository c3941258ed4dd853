"""Write what users of a release can store. Run it with that release first on the path:

PYTHONPATH=path/to/release python tests/stored/write.py path/to/release tests/stored/format2.zip
"""

import pickle
import re
import shutil
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import scipy.sparse

import fastfb_jax as fb

BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
STEPS = 10

# With the orthogonal B, the lasso's solution is the soft threshold of c at 1.
B, C = np.eye(3)[[2, 0, 1]], np.array([3.0, -2.0, 0.5])
LASSO = fb.Composite(fb.L1(), fb.LeastSquares(B, C))
QP = fb.QP(2 * np.eye(3), -2 * C, A=np.ones((1, 3)), b=np.ones(1), G=np.eye(3)[:1], h=np.full(1, 2.0))
WIDE = fb.Composite(fb.SquaredL2(), fb.LeastSquares(B[:1], C[:1]), A=np.ones((1, 3)), b=1.0)
LP = fb.QP(None, C, A=np.ones((1, 3)), b=1.0, lb=0.0)
PROBLEMS = {"lasso": LASSO, "qp": QP, "wide": WIDE, "lp": LP}
RUNS = {
    "plain": (LASSO, fb.FastFB(), None),
    "primal-dual": (QP, fb.FastFB(), None),
    "admm": (QP, fb.FastFB(), fb.ADMM()),
    "admm-wide": (WIDE, fb.DouglasRachford(), fb.ADMM(penalty=3.0)),
    "admm-lp": (LP, fb.Halpern(), fb.ADMM(penalty=3.0)),
    "flag": (WIDE, fb.FLAG(), None),
    "fista": (LASSO, fb.FISTA(), None),
}


def since_format2():
    """Problems with their preparations and solutions, of kinds that the first release did not have."""
    chain = scipy.sparse.diags_array([2.0, -1, -1], offsets=[0, 1, -1], shape=(200, 200))
    problems = {
        "elastic": QP.elastic(0.5),
        "complex": fb.Composite(fb.L1(), fb.LeastSquares(B + 0j, C * (0.6 + 0.8j))),
        "banded": fb.QP(chain, np.cos(np.arange(200)), lb=-1.0, ub=1.0),
        "cone": fb.Composite(h=LASSO.h, A=np.eye(3), g=fb.PowerCone(0.5)),
    }
    solves = {name: (problem, fb.prepare(problem), fb.solve(problem)) for name, problem in problems.items()}
    with jax.enable_x64(False):
        single = {
            name: (problem, fb.prepare(problem), fb.solve(problem)) for name, problem in PROBLEMS.items()
        }
    return {"newer solves": solves, "float32 solves": single}


def pickles():
    other = {
        "sparse": fb.QP(scipy.sparse.eye_array(3), C, lb=0.0),
        "callable": fb.Composite(fb.Projection(optax.projections.projection_l2_ball, 2.0), LASSO.h),
        "blocks": fb.SeparableSum({"a": fb.Scaled(fb.L1(), 2.0), "b": fb.Conjugate(fb.Box(0.0, 1.0))}),
        "exports": [getattr(fb, name) for name in fb.__all__],
        "names": list(fb.__all__),
        "methods": [getattr(fb, name)() for name in ("FastKM", "Halpern", "CRIFBA", "Tseng")],
        "optimiser": fb.optax_fastfb(0.1).init(jnp.asarray(C)),
        "solver": fb.CvxpySolver(),
        "error": fb.SolverError("failed"),
    }
    runs = {}
    for name, (problem, method, splitting) in RUNS.items():
        options = {"method": method, "splitting": splitting}
        split, _ = fb.split(problem, **options)
        first, later = (fb.trace(problem, num_steps=count, **options) for count in (STEPS, 2 * STEPS))
        runs[name] = method, fb.Snapshot(split, first.state, first.state), first, later.x
    solves = {name: (problem, fb.prepare(problem), fb.solve(problem)) for name, problem in PROBLEMS.items()}
    return other | {"runs": runs, "solves": solves} | (since_format2() if hasattr(fb, "explain") else {})


def write(release, folder):
    stored = pickles()
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "solution", stored["solves"]["qp"][2])
        for name in ("primal-dual", "admm"):
            checkpointer.save(folder / f"state-{name}", stored["runs"][name][2].state)
    for marker in folder.glob("*/commit_success.txt"):
        marker.write_text(marker.read_text().replace(f"{folder}/", ""))
    resume = jax.jit(lambda problem, start: fb.solve(problem, warm_start=start))
    exported = jax.export.export(resume, platforms=("cpu", "cuda"))(QP, stored["solves"]["qp"][2])
    (folder / "solver.export").write_bytes(exported.serialize())
    shutil.copy(release / "tests" / "public_api.txt", folder)
    (folder / "programs").mkdir()
    for page in (release / "README.md", *release.glob("docs/*.md")):
        if blocks := BLOCK.findall(page.read_text(encoding="utf-8")):
            (folder / "programs" / page.name).write_text("".join(blocks), encoding="utf-8")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    # An export would otherwise record the paths of its source files.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    with tempfile.TemporaryDirectory() as temporary:
        write(Path(sys.argv[1]), Path(temporary))
        shutil.make_archive(sys.argv[2].removesuffix(".zip"), "zip", temporary)
