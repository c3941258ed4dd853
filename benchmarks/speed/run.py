"""Running cases, one process for each solver, and saving each result as it arrives."""

import json
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from benchmarks.common import CHECKPOINTS, describe_machine, run_isolated, write_json
from benchmarks.speed.cases import Case
from benchmarks.speed.measure import Record, measure
from benchmarks.speed.problems import Arrays, MissingData
from benchmarks.speed.reference import cached_reference, fingerprint
from benchmarks.speed.solvers import SOLVERS
from benchmarks.speed.step_cost import measure_step

TOLERANCES = CHECKPOINTS / "speed" / "tolerances.json"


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
    hung: set[tuple[str, bool]] = field(init=False, default_factory=set)

    def __post_init__(self) -> None:
        saved = read_json(self.path)
        same = saved.get("machine", {}) | {"date": None} == self.machine | {"date": None}
        self.cases = saved["cases"] if same else {}

    def run(self, cases: Iterable[Case], solvers: Collection[str]) -> None:
        for case in cases:
            if names := [name for name in case.solvers if name in solvers]:
                self._run_case(case, names)

    def _run_case(self, case: Case, names: list[str]) -> None:
        try:
            batch = case.generate()
        except MissingData as reason:
            print(f"{case.name}: skipped; {reason}")
            return
        if case.work == "step":
            self._save(case, names[0], self._isolate(case, measure_step))
            return
        reference, data = cached_reference(batch), fingerprint(batch)
        for name in names:
            fallback, kind = SOLVERS[name].fallback, (name, case.differentiates)
            can_hang = fallback is not None and len(batch) > 1 and case.work != "loop"
            if can_hang and kind in self.hung:
                record = {"failure": "not run: it hung on an earlier case"}
            else:
                record = self._measure(case, name, reference, data)
            self._save(case, name, record)
            if can_hang and "failure" in record:
                if record.get("timed_out"):
                    self.hung.add(kind)
                if fallback not in names:
                    names.append(fallback)

    def _measure(self, case: Case, name: str, reference: Arrays, data: str) -> Record:
        solver = SOLVERS[name]
        version = self.machine["versions"].get(solver.package)
        if version is None and solver.digits is not None:
            return {"failure": "not installed"}
        key = f"{case.name} {data} {case.accuracy} {case.gradient_accuracy} {name} {version} {self.path.stem}"
        record = self._isolate(case, measure, solver, reference, read_json(TOLERANCES).get(key))
        if record.pop("settled", False) and record["digits"]:
            write_json(TOLERANCES, read_json(TOLERANCES) | {key: record["digits"]})
        return record

    def _isolate(self, case: Case, function: Any, *args: Any) -> Record:
        timeout = case.timeout * self.patience
        outcome = run_isolated(function, case, *args, timeout=timeout)
        record = outcome.values[-1] if outcome.values else {}
        if outcome.failure == "timeout":
            return record | {"failure": f"stopped after {timeout:g} s", "timed_out": True}
        return record | ({"failure": outcome.failure.splitlines()[0][:200]} if outcome.failure else {})

    def _save(self, case: Case, name: str, record: Record) -> None:
        record = {key: _compact(value) for key, value in record.items() if value is not None}
        self.cases.setdefault(case.name, {})[name] = record
        write_json(self.path, {"machine": self.machine, "cases": self.cases})
        keys = ("seconds", "compile_seconds", "digits", "error", "gradient_error", "accurate", "failure")
        print(case.name, name, *(f"{key}={record[key]}" for key in keys if key in record), flush=True)


def _compact(value: Any) -> Any:
    """Four digits are plenty, and JSON has no infinity."""
    if not isinstance(value, float):
        return value
    return float(f"{value:.4g}") if value < float("inf") else "not finite"
