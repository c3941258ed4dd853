"""What the benchmarks share: isolated processes, the machine's description, and result files."""

import contextlib
import inspect
import json
import multiprocessing
import os
import platform
import re
import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from importlib import metadata
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "benchmarks" / "results"
CHECKPOINTS = ROOT / "benchmarks" / "checkpoints"
FIGURES = ROOT / "docs" / "figures"


@dataclass
class Outcome:
    """What a process delivered before it ended. `failure` is None, "timeout", or the error."""

    values: list[Any] = field(default_factory=list)
    failure: str | None = None


class Stopped(Exception):
    """A worker has no further value. `failure` is None, "timeout", or the error."""

    def __init__(self, failure: str | None) -> None:
        super().__init__(failure)
        self.failure = failure


class Worker:
    """A module-level function or generator in a fresh process, which sleeps until it is asked for a value."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        # Forking is unsafe once JAX has started its threads.
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, function, args))
        self._process.start()
        theirs.close()

    def next(self, timeout: float) -> Any:
        try:
            self._pipe.send(None)
            kind, value = self._pipe.recv() if self._pipe.poll(timeout) else ("end", "timeout")
        except (EOFError, ConnectionError):
            self._process.join()
            kind, value = "end", f"the process ended with code {self._process.exitcode}"
        if kind == "end":
            self.close()
            raise Stopped(value)
        return value

    def close(self) -> None:
        self._process.kill()
        self._process.join()
        self._pipe.close()


def run_isolated(function: Callable[..., Any], *args: Any, timeout: float) -> Outcome:
    """All of a worker's values, each within `timeout` seconds. A hang loses none of the earlier ones."""
    outcome = Outcome()
    with contextlib.closing(Worker(function, *args)) as worker:
        try:
            while True:
                outcome.values.append(worker.next(timeout))
        except Stopped as end:
            outcome.failure = end.failure
    return outcome


def _serve(pipe: Connection, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
    failure = None
    pipe.recv()
    try:
        result = function(*args)
        for value in result if inspect.isgenerator(result) else [result]:
            pipe.send(("value", value))
            pipe.recv()
    except Exception as error:
        failure = f"{type(error).__name__}: {error}"
    sys.stdout.flush()
    pipe.send(("end", failure))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def peak_memory() -> int:
    """The largest resident size of this process so far, in bytes."""
    # On Linux, getrusage would include the peak of the parent.
    if (peak := _proc_field("/proc/self/status", "VmHWM")) is not None:
        return int(peak.split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def describe_machine(packages: Iterable[str] = ()) -> dict[str, Any]:
    """The JAX device, the CPU, and the versions of JAX and of the installed ones among `packages`."""
    # Asked in another process, so that this one holds no accelerator memory.
    device = run_isolated(_device, timeout=120)
    versions = {"python": platform.python_version()}
    for name in ("fastfb-jax", "jax", "jaxlib", "numpy", "scipy", *packages):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return {
        "date": time.strftime("%Y-%m-%d"),
        "device": device.failure or device.values[0],
        "cpu": _proc_field("/proc/cpuinfo", "model name") or platform.processor() or platform.machine(),
        "cores": cores(),
        "system": f"{platform.system()} {platform.machine()}",
        "versions": versions,
    }


def _device() -> str:
    import jax

    return jax.devices()[0].device_kind


def _proc_field(path: str, name: str) -> str | None:
    lines = Path(path).read_text().splitlines() if Path(path).exists() else []
    return next((line.split(":", 1)[1].strip() for line in lines if line.startswith(name)), None)


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table whose cells are the values as strings."""

    def line(cells: Sequence[Any]) -> str:
        return "| " + " | ".join(str(cell).replace("|", "\\|").replace("\n", " ") for cell in cells) + " |\n"

    return line(header) + "|" + "---|" * len(header) + "\n" + "".join(map(line, rows))


def write_text(path: Path, text: str) -> None:
    """Replace a file in one step, so that an interrupted run leaves the old one whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(path.name + ".part")
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=1, ensure_ascii=False) + "\n")


def fused_kernels(executable: Any) -> int:
    """How many a compiled program has, after XLA's optimiser.

    A lone matrix product is not one, although JAX 0.12.2 prints it as a fusion of one operation.
    """
    return len(re.findall(r"%(?!wrapped_dot\b)\S+ = .* fusion\(", executable.as_text()))
