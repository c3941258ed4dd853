"""Running cases. Each solver has a process of its own, and they take turns while the others sleep."""

import contextlib
import itertools
import json
import statistics
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from benchmarks.common import CHECKPOINTS, Stopped, Worker, describe_machine, run_isolated, write_json
from benchmarks.speed.cases import Case
from benchmarks.speed.measure import PREPARING_STAGES, Record, measure
from benchmarks.speed.problems import Arrays, MissingData
from benchmarks.speed.reference import cached_reference, fingerprint
from benchmarks.speed.solvers import OURS, SOLVERS
from benchmarks.speed.step_cost import measure_step

TOLERANCES = CHECKPOINTS / "speed" / "tolerances.json"
ROUNDS = 9
# A slow solver drops out of the rounds after this many seconds.
SECONDS_OF_TURNS = 3.0
PREPARING_TIMEOUT = 120


def read_json(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def results_path(folder: Path, machine: dict[str, Any]) -> Path:
    """One file for each kind of device, so that a run on a GPU keeps the CPU's figures."""
    return folder / f"speed-{machine['device'].lower().replace(' ', '-')}.json"


def describe() -> dict[str, Any]:
    return describe_machine(dict.fromkeys(solver.package for solver in SOLVERS.values()))


@dataclass
class Run:
    """Adds to the results in `path`, unless those come from other hardware or versions."""

    path: Path
    machine: dict[str, Any]
    patience: float = 1.0
    cases: dict[str, dict[str, Record]] = field(init=False)

    def __post_init__(self) -> None:
        saved = read_json(self.path)
        same = saved.get("machine", {}) | {"date": None} == self.machine | {"date": None}
        self.cases = saved["cases"] if same else {}

    def run(self, cases: Iterable[Case], solvers: Collection[str]) -> None:
        for case in cases:
            if any(name in solvers for name in case.solvers):
                # Every time is measured against ours.
                self._run_case(case, [name for name in case.solvers if name in solvers or name == OURS])

    def _run_case(self, case: Case, names: list[str]) -> None:
        try:
            batch = case.generate()
        except MissingData as reason:
            print(f"{case.name}: skipped; {reason}")
            return
        if case.work == "step":
            outcome = run_isolated(measure_step, case, timeout=PREPARING_TIMEOUT * self.patience)
            self._save(case, {OURS: {"failure": outcome.failure} if outcome.failure else outcome.values[-1]})
            return
        reference, data = cached_reference(batch), fingerprint(batch)
        records, workers = dict[str, Record](), dict[str, Worker]()
        with contextlib.ExitStack() as stack:
            for name in names:
                records[name], worker = self._settle(case, name, reference, data, stack)
                if worker is not None:
                    workers[name] = worker
                elif fallback := SOLVERS[name].fallback:
                    names.append(fallback)
            for name, timing in alternate(workers, case.timeout * self.patience).items():
                records[name] |= timing
        self._save(case, records)

    def _settle(
        self, case: Case, name: str, reference: Arrays, data: str, stack: contextlib.ExitStack
    ) -> tuple[Record, Worker | None]:
        """A checked run at the solver's tolerance, and the worker if it is ready for its turns."""
        solver, record = SOLVERS[name], Record()
        version = self.machine["versions"].get(solver.package)
        if version is None and solver.digits is not None:
            return {"failure": "not installed"}, None
        key = f"{case.name} {data} {case.accuracy} {case.gradient_accuracy} {name} {version} {self.path.stem}"
        worker = Worker(measure, case, solver, reference, read_json(TOLERANCES).get(key))
        stack.callback(worker.close)
        for stage in itertools.count():
            timeout = self.patience * (PREPARING_TIMEOUT if stage < PREPARING_STAGES else case.timeout)
            try:
                record = worker.next(timeout)
            except Stopped as end:
                return record | _failure(end, timeout), None
            if record.pop("settled", False):
                break
        if record["digits"]:
            write_json(TOLERANCES, read_json(TOLERANCES) | {key: record["digits"]})
        return record, worker

    def _save(self, case: Case, records: dict[str, Record]) -> None:
        keys = (
            "seconds",
            "ratio",
            "compile_seconds",
            "digits",
            "error",
            "gradient_error",
            "accurate",
            "failure",
        )
        for name, record in records.items():
            record = {key: _compact(value) for key, value in record.items() if value is not None}
            self.cases.setdefault(case.name, {})[name] = record
            print(case.name, name, *(f"{key}={record[key]}" for key in keys if key in record), flush=True)
        write_json(self.path, {"machine": self.machine, "cases": self.cases})


def alternate(workers: dict[str, Worker], timeout: float) -> dict[str, Record]:
    """Each solver's median `seconds`, and the median `ratio` of its time to ours in the same round."""
    times: dict[str, list[float]] = {name: [] for name in workers}
    records: dict[str, Record] = {name: {} for name in workers}
    for _, (name, worker) in itertools.product(range(ROUNDS), workers.items()):
        if not records[name] and (name == OURS or sum(times[name]) < SECONDS_OF_TURNS):
            try:
                times[name].append(worker.next(timeout)["seconds"])
            except Stopped as end:
                records[name] = _failure(end, timeout)
    for name, seconds in times.items():
        if seconds:
            records[name] |= {"seconds": statistics.median(seconds), "rounds": len(seconds)}
        if ratios := [theirs / ours for theirs, ours in zip(seconds, times.get(OURS, ()), strict=False)]:
            records[name]["ratio"] = statistics.median(ratios)
    return records


def _failure(end: Stopped, timeout: float) -> Record:
    text = f"stopped after {timeout:g} s" if end.failure == "timeout" else str(end.failure)
    return {"failure": text.splitlines()[0][:200]}


def _compact(value: Any) -> Any:
    """Four digits are plenty, and JSON has no infinity."""
    if not isinstance(value, float):
        return value
    return float(f"{value:.4g}") if value < float("inf") else "not finite"
