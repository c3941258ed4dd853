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
        family: The name under which ways to run a package compete; the summary takes the fastest.
        module: Holds `setup`, to which `variant` is passed if there is one.
        digits: The search for a tolerance starts at 10^−digits. `None` keeps the solver's default.
        fallback: The solver that takes over if this one hangs.
        excused: Arrays whose gradient no tolerance makes right. Their error is reported but not judged.
        dtype: Of the data. With float32, x64 is off.
        cores: "one" confines the process to a core. "devices" shards the batch over a CPU device for each.
    """

    label: str
    family: str
    module: str
    package: str
    digits: int | None = None
    variant: str | None = None
    fallback: str | None = None
    excused: tuple[str, ...] = ()
    dtype: str = "float64"
    cores: str | None = None


def _ours(label: str, variant: str | None = None, dtype: str = "float32", cores: str | None = None) -> Solver:
    return Solver(label, label, "ours", "fastfb-jax", variant=variant, dtype=dtype, cores=cores)


def _qpax(label: str, variant: str | None = None, **more: Any) -> Solver:
    # In qpax 0.1.4, the default backend's gradient in G has a spare factor of the dual in one term.
    excused = () if "implicit" in (variant or "") else ("G",)
    return Solver(label, "qpax", "qpax", "qpax", 8, variant, excused=excused, **more)


OURS, DOUBLE, SHARDED = "fastfb", "fastfb-float64", "fastfb-devices"
ABLATIONS = {
    "fastfb-no-restarts": _ours("no restarts", "no-restarts"),
    "fastfb-no-metric": _ours("no factorised metric", "no-metric"),
    "fastfb-no-scaling": _ours("no scaling or step adaptation", "no-scaling"),
    "fastfb-no-polish": _ours("no polishing", "no-polish"),
}
SOLVERS = {
    OURS: _ours("fastfb_jax"),
    DOUBLE: _ours("fastfb_jax, float64 data", dtype="float64"),
    SHARDED: _ours("fastfb_jax, a device for each core", cores="devices"),
    "fastfb-float32": _ours('fastfb_jax, `precision="float32"`', "float32"),
    "fastfb-cold": _ours("fastfb_jax without a warm start", "cold"),
    "fastfb-scan": _ours("fastfb_jax, the loop under `lax.scan`", "scan"),
    "qpax": _qpax("qpax", fallback="qpax-one-core"),
    "qpax-one-core": _qpax("qpax on one core", cores="one"),
    "qpax-map": _qpax("qpax under `lax.map`", "map"),
    "qpax-implicit": _qpax("qpax, implicit backend, `lax.map`", "implicit map"),
    "qpax-float32": _qpax("qpax, float32, on one core", dtype="float32", cores="one"),
    "qpax-implicit-float32": _qpax(
        "qpax, float32, implicit backend, `lax.map`", "implicit map", dtype="float32"
    ),
    "moreau": Solver("Moreau", "Moreau", "moreau", "moreau", 6),
    "moreau-numpy": Solver("Moreau from NumPy", "Moreau", "moreau_numpy", "moreau", 6),
    "moreau-warm": Solver("Moreau from NumPy, warm-started", "Moreau", "moreau_numpy", "moreau", 6, "warm"),
    "daqp": Solver("DAQP", "DAQP", "daqp", "daqp", 6),
    "jaxopt": Solver("JAXopt", "JAXopt", "jaxopt", "jaxopt", 6),
    "mpax": Solver("MPAX", "MPAX", "mpax", "mpax", 8),
    "piqp": Solver("PIQP", "PIQP", "piqp", "piqp", 8),
    "piqp-dual": Solver("PIQP on the dual problem", "PIQP on the dual", "piqp", "piqp", 8, "dual"),
    "scs": Solver("SCS", "SCS", "scs", "scs", 7),
    "scs-dense": Solver("SCS, dense backend", "SCS", "scs", "scs", 7, "dense"),
    "clarabel": Solver("Clarabel", "Clarabel", "clarabel", "clarabel", 9),
    "sklearn": Solver("scikit-learn", "scikit-learn", "sklearn", "scikit-learn", 6),
    "celer": Solver("celer", "celer", "celer", "celer", 6),
} | ABLATIONS
