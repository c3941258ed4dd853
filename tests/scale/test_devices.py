"""Several devices and several processes. JAX fixes both when it starts, so each test starts its own."""

import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
PATIENCE = 1500

pytestmark = pytest.mark.timeout(PATIENCE + 60)


def environment(devices):
    # A proxy would carry the processes' traffic off this machine.
    kept = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    # On a busy machine, one simulated device may keep the others waiting for long.
    flags = f"{kept.get('XLA_FLAGS', '')} --xla_cpu_collective_call_terminate_timeout_seconds=600"
    return kept | {
        "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT), kept.get("PYTHONPATH")])),
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": str(devices),
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "XLA_FLAGS": flags.strip(),
    }


@pytest.mark.slow
def test_on_four_devices():
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider"]
    command += [str(HERE / "on_four_devices.py")]
    run = subprocess.run(
        command, cwd=ROOT, env=environment(4), capture_output=True, text=True, timeout=PATIENCE
    )
    assert run.returncode == 0, run.stdout + run.stderr


def lasso_by_coordinates(weight, B, c):
    """‖x‖² and its derivative in the weight."""
    gram, pull, x = B.T @ B, B.T @ c, np.zeros(B.shape[1])
    for i in list(range(len(x))) * 200:
        rest = pull[i] - gram[i] @ x + gram[i, i] * x[i]
        x[i] = np.sign(rest) * max(abs(rest) - weight, 0) / gram[i, i]
    on = x != 0
    return np.array([x @ x, -2 * x[on] @ np.linalg.solve(gram[np.ix_(on, on)], np.sign(x[on]))])


@pytest.mark.slow
def test_the_example_on_two_processes(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    example = str(ROOT / "docs" / "examples" / "distributed.py")
    logs, processes = [tmp_path / "0", tmp_path / "1"], []
    try:
        for log in logs:
            command = [sys.executable, str(HERE / "on_loopback.py"), example, address, "2", log.name]
            with log.open("w") as file:
                processes.append(subprocess.Popen(command, env=environment(1), stdout=file, stderr=file))
        codes = [process.wait(PATIENCE / 2) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert codes == [0, 0], [log.read_text() for log in logs]

    Bs, cs = runpy.run_path(example)["data"]()
    expected = {
        "batch": sum(lasso_by_coordinates(5.0, B, c) for B, c in zip(Bs, cs, strict=True)),
        "large": lasso_by_coordinates(5.0, Bs.reshape(-1, 12), cs.ravel()),
    }
    for log in logs:
        for name, numbers in expected.items():
            (line,) = (line for line in log.read_text().splitlines() if line.startswith(name))
            np.testing.assert_allclose([float(word) for word in line.split()[1:]], numbers, rtol=1e-6)
