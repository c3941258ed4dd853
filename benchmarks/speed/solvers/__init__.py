"""The solvers. Each module has `setup(case, batch)`, and is imported only by the process that times it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple


class Answer(NamedTuple):
    x: Any
    gradient: dict[str, Any] | None = None
    steps: Any = None
    solved: Any = None


class Ready(NamedTuple):
    """A solver at one tolerance. `call` does the timed work and waits for it."""

    call: Callable[[], Answer]
    compile_seconds: float | None = None
    buffer_bytes: int | None = None


AtTolerance = Callable[[float | None], Ready]


@dataclass(frozen=True)
class Solver:
    """One way to run a package.

    Attributes:
        family: The name under which ways to run a package compete; targets take the fastest.
        module: Holds `setup`, to which `variant` is passed if there is one.
        digits: The search for a tolerance starts at 10^−digits. `None` keeps the solver's default.
        fallback: The solver that takes over if this one hangs.
        excused: Arrays whose gradient no tolerance makes right. Their error is reported but not judged.
    """

    label: str
    family: str
    module: str
    package: str
    digits: int | None = None
    variant: str | None = None
    fallback: str | None = None
    excused: tuple[str, ...] = ()


def _ours(label: str, variant: str) -> Solver:
    return Solver(label, label, "ours", "fastfb-jax", variant=variant)


OURS = "fastfb"
ABLATIONS = {
    "fastfb-no-momentum": _ours("no momentum", "momentum"),
    "fastfb-no-restarts": _ours("no restarts", "restarts"),
    "fastfb-no-metric": _ours("no factorised metric", "metric"),
    "fastfb-no-scaling": _ours("no scaling or step adaptation", "scaling"),
    "fastfb-no-polish": _ours("no polishing", "polish"),
    "fastfb-no-polish-momentum": _ours("no polishing, no momentum", "polish momentum"),
    "fastfb-no-polish-waiting": _ours("no polishing, FastFB(5) from the first step", "polish waiting"),
    "fastfb-no-polish-restarts": _ours("no polishing, no restarts", "polish restarts"),
}
SOLVERS = {
    OURS: Solver("fastfb_jax", "fastfb_jax", "ours", "fastfb-jax"),
    "fastfb-unprepared": _ours("fastfb_jax without `prepare`", "prepare"),
    # In qpax 0.1.4, the default backend's gradient in G has a spare factor of the dual in one term.
    "qpax": Solver("qpax", "qpax", "qpax", "qpax", 8, fallback="qpax-map", excused=("G",)),
    "qpax-map": Solver("qpax under `lax.map`", "qpax", "qpax", "qpax", 8, "map", excused=("G",)),
    "qpax-implicit": Solver("qpax, implicit backend, `lax.map`", "qpax", "qpax", "qpax", 8, "implicit map"),
    "moreau": Solver("Moreau", "Moreau", "moreau", "moreau", 4),
    "moreau-numpy": Solver("Moreau from NumPy", "Moreau", "moreau_numpy", "moreau", 4),
    "jaxopt": Solver("JAXopt", "JAXopt", "jaxopt", "jaxopt", 6),
    "mpax": Solver("MPAX", "MPAX", "mpax", "mpax", 8),
    "piqp": Solver("PIQP", "PIQP", "piqp", "piqp", 8),
    "piqp-dual": Solver("PIQP on the dual problem", "PIQP on the dual", "piqp", "piqp", 8, "dual"),
    "scs": Solver("SCS", "SCS", "scs", "scs", 7),
    "clarabel": Solver("Clarabel", "Clarabel", "clarabel", "clarabel", 9),
    "sklearn": Solver("scikit-learn", "scikit-learn", "sklearn", "scikit-learn", 6),
} | ABLATIONS
