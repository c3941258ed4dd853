"""What is measured, and which solvers take part."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from benchmarks.speed import problems
from benchmarks.speed.problems import Batch, Shape
from benchmarks.speed.solvers import ABLATIONS, DOUBLE, OURS, SHARDED

Work = Literal["solve", "gradient", "loop", "eager", "step"]
WORK_TITLES: dict[Work, str] = {
    "solve": "solve",
    "gradient": "solve plus gradient",
    "loop": "warm-started loop",
    "eager": "repeated eager solve",
    "step": "one step of `trace`",
}


@dataclass(frozen=True)
class Case:
    """One piece of work. `timeout` bounds one call. `dtype` and `sharded` are set for each solver."""

    name: str
    subject: str
    generate: Callable[[], Batch]
    work: Work
    peers: tuple[str, ...] = ()
    accuracy: float = 1e-6
    gradient_accuracy: float = 1e-3
    dtype: str = "float64"
    sharded: bool = False
    timeout: float = 12

    @property
    def title(self) -> str:
        return f"{self.subject}: {WORK_TITLES[self.work]}"

    @property
    def solvers(self) -> tuple[str, ...]:
        return (OURS, *self.peers)

    @property
    def differentiates(self) -> bool:
        return self.work == "gradient"


def _qps(count: int, shape: Shape, shared: bool, work: Work, *more: str) -> Case:
    """Below 30 variables qpax is fastest under `vmap`."""
    matrices = "shared" if shared else "own"
    peers = (DOUBLE, SHARDED, "moreau", "qpax", *["qpax-map"] * (shape[0] >= 30))
    peers += ("moreau-numpy", "daqp", "piqp") if work == "solve" else ()
    return Case(
        f"qp{shape[0]}x{count}-{matrices}-{work}",
        f"{count:,} QPs of {shape}" + ", shared matrices" * shared,
        partial(problems.dense_qps, count, shape, shared),
        work,
        (*peers, *more),
    )


def _paper(m: int, p: int, n: int, *more: str) -> Case:
    subject, generate = f"The paper's problem at ({m}, {p}, {n})", partial(problems.paper_problem, m, p, n)
    return Case(f"paper{n}", subject, generate, "solve", (DOUBLE, "piqp-dual", *more), timeout=40)


def _lassos(name: str, subject: str, *more: str, **sizes: Any) -> Case:
    generate = partial(problems.lassos, **{"count": 64, "p": 500, "n": 2000} | sizes)
    return Case(name, subject, generate, "solve", (DOUBLE, "sklearn", "celer", *more), 1e-5, timeout=40)


_MEDIUM, _HARD = (50, 10, 50), (30, 5, 90)
_BATCHES = (
    (4096, (4, 0, 12), False),
    (1024, (12, 2, 24), False),
    (256, (30, 0, 120), False),
    (256, _MEDIUM, False),
    (256, _MEDIUM, True),
)
_CONIC = ("scs", "scs-dense", "clarabel")
_NATIVE = (DOUBLE, "moreau-numpy", "daqp", "piqp")
_MORE = {
    ((256, _MEDIUM, False), "solve"): ("jaxopt", "mpax", *_CONIC, *ABLATIONS),
    ((256, _MEDIUM, False), "gradient"): ("qpax-implicit", "jaxopt"),
}

# The cases over which the summary takes a geometric mean.
SHAPES = {
    work: [_qps(*batch, work, *_MORE.get((batch, work), ())) for batch in _BATCHES]
    for work in ("solve", "gradient")
}
CASES = {
    case.name: case
    for case in (
        *SHAPES["solve"],
        *SHAPES["gradient"],
        Case(
            "float32",
            f"256 QPs of {_MEDIUM}, at the accuracy of float32 arithmetic",
            partial(problems.dense_qps, 256, _MEDIUM, False),
            "gradient",
            ("fastfb-float32", "qpax-float32", "qpax-implicit-float32"),
            accuracy=1e-3,
            gradient_accuracy=5e-2,
        ),
        Case(
            "ill-conditioned",
            f"256 ill-conditioned QPs of {_HARD}",
            partial(problems.ill_conditioned_qps, 256, _HARD),
            "solve",
            (*_NATIVE, "qpax-map", "clarabel"),
        ),
        Case(
            "lp",
            f"256 LPs of {_HARD}",
            partial(problems.linear_programs, 256, _HARD),
            "solve",
            (*_NATIVE, "qpax-map", "clarabel"),
        ),
        Case(
            "cones",
            "256 problems with 24 variables and 12 cones of size 3",
            partial(problems.cone_problems, 256, 24, 12, 3),
            "solve",
            (DOUBLE, "moreau-numpy", *_CONIC),
        ),
        Case("control", "30 control QPs", problems.control_qps, "solve", (*_NATIVE, "moreau", "qpax")),
        Case(
            "control-loop",
            "30 control QPs",
            problems.control_qps,
            "loop",
            (*_NATIVE, "fastfb-cold", "fastfb-scan", "moreau-warm", "qpax"),
        ),
        _lassos("lasso-wide", "1 lasso of 400 × 12,000", count=1, p=400, n=12_000, weight=0.15, nonzeros=30),
        _lassos("lasso", "64 lassos that share a 500 × 2,000 matrix", SHARDED, "jaxopt"),
        _lassos("lasso-dense", "The same lassos at a fifth of the weight", weight=0.01),
        _paper(100, 500, 1000, "piqp", *_CONIC, *ABLATIONS),
        _paper(100, 100, 10000, "clarabel"),
        Case("eager", "1 QP of (10, 2, 10)", partial(problems.dense_qps, 1, 10, False), "eager", ("piqp",)),
        Case(
            "trace",
            "The paper's problem at (100, 500, 1000)",
            partial(problems.paper_problem, 100, 500, 1000),
            "step",
        ),
    )
}
