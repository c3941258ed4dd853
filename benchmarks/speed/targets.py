"""The speed targets, each beside what was measured."""

from collections.abc import Iterator

from benchmarks.speed.cases import CASES
from benchmarks.speed.cells import NOTHING, Results, duration, fastest, number, remarks, speedup
from benchmarks.speed.measure import Record
from benchmarks.speed.solvers import OURS, SOLVERS

HEADER = ("work", "target", "fastfb_jax", "compared with", "measured", "met")
Row = tuple[str, ...]

_SPARSE = ("SCS", "Clarabel", "PIQP")
# The case, the peers, and the least ratio of the best peer's time to ours.
RATIOS = (
    ("qp50x256-own-gradient", ("qpax",), 8),
    ("qp50x256-own-gradient", ("Moreau",), 1.5),
    ("qp50x256-shared-gradient", ("qpax",), 8),
    ("qp50x256-shared-gradient", ("Moreau",), 1.5),
    ("qp50x256-own-solve", ("Moreau",), 0.5),
    ("qp50x256-shared-solve", ("Moreau",), 1),
    ("paper1000", _SPARSE, 8),
    ("paper1000", ("PIQP on the dual",), None),
    ("paper10000", _SPARSE, 10),
    ("paper10000", ("PIQP on the dual",), None),
    ("lasso", ("scikit-learn",), 1),
    ("lasso", ("JAXopt",), 8),
    ("lasso-dense", ("scikit-learn",), 1),
    ("lasso-dense", ("JAXopt",), 8),
    ("control", ("qpax",), 1),
)
# The case, the field, and its limit in seconds.
LIMITS = (
    ("qp50x1-own-gradient", "compile_seconds", 3),
    ("qp50x256-own-gradient", "compile_seconds", 3),
    ("qp10x1-own-eager", "seconds", 1e-3),
)
STEP_OVERHEAD = 1.3


def target_rows(results: Results) -> Iterator[Row]:
    for case, families, least in RATIOS:
        yield _ratio_row(case, results.get(case, {}), families, least)
    yield from _step_rows(results.get("trace", {}).get(OURS, {}))
    for case, field, limit in LIMITS:
        ours = results.get(case, {}).get(OURS, {})
        title = CASES[case].title + (", compile time" if field == "compile_seconds" else "")
        met = _verdict(ours, ours[field] < limit if field in ours else None)
        yield title, f"under {duration(limit)}", _time(ours, field), NOTHING, duration(ours.get(field)), met


def _time(record: Record, field: str = "seconds") -> str:
    return duration(record.get(field)) + (f" ({remarks(record)})" if remarks(record) else "")


def _verdict(ours: Record, met: bool | None) -> str:
    """A failed or inaccurate run of ours meets no target, however fast."""
    if remarks(ours) or met is False:
        return "**no**"
    return "not measured" if met is None else "yes"


def _ratio_row(case: str, records: dict[str, Record], families: tuple[str, ...], least: float | None) -> Row:
    peers = families[0] if len(families) == 1 else f"the best of {', '.join(families)}"
    if least is None:
        target = "none"
    elif least < 1:
        target = f"within {1 / least:g}× of {peers}"
    else:
        target = f"faster than {peers}" if least == 1 else f"{least:g}× faster than {peers}"
    ours, best = records.get(OURS, {}), fastest(records, *families)
    ratio = best[1]["seconds"] / ours["seconds"] if best and "seconds" in ours else None
    return (
        CASES[case].title,
        target,
        _time(ours),
        f"{SOLVERS[best[0]].label}: {_time(best[1])}" if best else NOTHING,
        NOTHING if ratio is None else speedup(ratio),
        NOTHING if least is None else _verdict(ours, None if ratio is None else ratio >= least),
    )


def _step_rows(ours: Record) -> Iterator[Row]:
    bare = ours.get("product_seconds")
    for field, records in (("seconds", "recording only the last"), ("recording_seconds", "recording each")):
        ratio = ours[field] / bare if bare else None
        yield (
            f"{CASES['trace'].title}, {records}",
            f"within {STEP_OVERHEAD}× of its products",
            _time(ours, field),
            f"bare products: {duration(bare)}",
            NOTHING if ratio is None else f"{number(ratio)}×",
            _verdict(ours, None if ratio is None else ratio <= STEP_OVERHEAD),
        )
