"""What is measured, and which solvers take part."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

from benchmarks.speed.problems import Batch, control_qps, dense_qps, lassos, paper_problem
from benchmarks.speed.solvers import ABLATIONS, OURS

Work = Literal["solve", "gradient", "gradient-q", "loop", "eager", "step"]
WORK_TITLES: dict[Work, str] = {
    "solve": "solve",
    "gradient": "solve plus gradient in all data",
    "gradient-q": "solve plus gradient in q",
    "loop": "one call each from Python, matrices set up beforehand",
    "eager": "repeated eager solve",
    "step": "one step of `trace`",
}


@dataclass(frozen=True)
class Case:
    """One piece of work. `timeout` bounds each stage of a process: a compilation or one call."""

    name: str
    subject: str
    generate: Callable[[], Batch]
    work: Work
    peers: tuple[str, ...] = ()
    accuracy: float = 1e-6
    gradient_accuracy: float = 1e-3
    dtype: str = "float64"
    timeout: float = 20

    @property
    def title(self) -> str:
        return f"{self.subject}: {WORK_TITLES[self.work]}"

    @property
    def solvers(self) -> tuple[str, ...]:
        return (OURS, *self.peers)

    @property
    def differentiates(self) -> bool:
        return self.work in ("gradient", "gradient-q")


def _qps(count: int, n: int, shared: bool, work: Work, peers: tuple[str, ...], single: bool = False) -> Case:
    matrices = "shared" if shared else "own"
    name = f"qp{n}x{count}-{matrices}-{work}"
    subject = (
        f"{count:,} QPs of {n} variables, {matrices} matrices" if count > 1 else f"1 QP of {n} variables"
    )
    generate = partial(dense_qps, count, n, shared)
    if single:
        return Case(f"{name}-float32", f"{subject}, float32", generate, work, peers, 1e-3, 5e-2, "float32")
    return Case(name, subject, generate, work, peers, timeout=40 if count > 256 else 20)


def _paper(m: int, p: int, n: int, peers: tuple[str, ...], timeout: float) -> Case:
    subject = f"The paper's problem at ({m}, {p}, {n})"
    return Case(f"paper{n}", subject, partial(paper_problem, m, p, n), "solve", peers, timeout=timeout)


_LAYERS = ("qpax", "moreau")
_NATIVE = ("moreau-numpy", "piqp")
_SPARSE = ("piqp", "scs", "clarabel")
_EVERY = (*_LAYERS, "qpax-map", "jaxopt", "mpax", "moreau-numpy", *_SPARSE)

CASES = {
    case.name: case
    for case in (
        _qps(256, 50, False, "gradient", (*_LAYERS, "qpax-map", "qpax-implicit", "jaxopt")),
        _qps(256, 50, True, "gradient", (*_LAYERS, "qpax-map", "jaxopt")),
        _qps(256, 50, False, "solve", (*_EVERY, *ABLATIONS)),
        _qps(256, 50, True, "solve", _EVERY),
        _paper(100, 500, 1000, (*_SPARSE, "piqp-dual", *ABLATIONS), timeout=20),
        _paper(100, 100, 10000, (*_SPARSE, "piqp-dual"), timeout=30),
        Case(
            "lasso",
            "64 lassos that share a 500 × 2000 matrix",
            partial(lassos, 64, 500, 2000),
            "solve",
            ("sklearn", "jaxopt"),
            accuracy=1e-5,
            timeout=30,
        ),
        Case(
            "lasso-dense",
            "The same lassos at a fifth of the weight, with denser solutions",
            partial(lassos, 64, 500, 2000, weight=0.01),
            "solve",
            ("sklearn", "jaxopt"),
            accuracy=1e-5,
            timeout=60,
        ),
        Case(
            "control", "30 control QPs as one batch", control_qps, "solve", (*_LAYERS, "qpax-map", *_NATIVE)
        ),
        Case("control-loop", "30 control QPs", control_qps, "loop", ("fastfb-unprepared", "qpax", *_NATIVE)),
        Case(
            "trace", "The paper's problem at (100, 500, 1000)", partial(paper_problem, 100, 500, 1000), "step"
        ),
        _qps(1, 10, False, "eager", ("piqp",)),
        _qps(256, 50, False, "gradient-q", _LAYERS),
        _qps(256, 50, True, "gradient-q", _LAYERS),
        _qps(256, 10, False, "gradient", _LAYERS),
        _qps(32, 200, False, "gradient", _LAYERS),
        _qps(256, 50, False, "gradient", ("qpax", "qpax-implicit"), single=True),
        _qps(256, 50, True, "gradient", ("qpax", "qpax-implicit"), single=True),
        _qps(1, 50, False, "gradient", _LAYERS),
        _qps(16, 50, False, "gradient", ()),
        _qps(4096, 50, True, "gradient", ("moreau",)),
        _qps(4096, 50, False, "gradient", _LAYERS),
    )
}
