"""Compiling for an NVIDIA H100 that is not there. It needs JAX's CUDA plug-in, but no driver."""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental import topologies

from benchmarks.census import module
from benchmarks.census.turns import Labelled

NAME = "NVIDIA H100 80GB HBM3"
_DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


def _sharding() -> jax.sharding.Sharding:
    figures = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    target = (
        f'platform_name: "CUDA" device_description_str: "{NAME}" '
        "runtime_version { major: 12 minor: 8 } dnn_version_info { major: 9 minor: 7 } "
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {figures} }}"
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def census(function: Callable[..., Any], *args: Any) -> tuple[Any, dict[str, int]]:
    """The result of the accelerator's program, computed on the CPU, and the counts of `module.count`."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    counting, sharding = Labelled(program, counting=True), _sharding()
    placed = [jax.ShapeDtypeStruct(aval.shape, aval.dtype, sharding=sharding) for aval in program.in_avals]
    # A float32 program may hold float64, which is inlined here.
    with jax.enable_x64(True):
        results = jax.block_until_ready(jax.jit(counting.function())(*jax.tree.leaves(args)))
        jax.effects_barrier()
        lowered = jax.jit(Labelled(program, counting=False).function()).lower(*placed)
    # Triton's products need the autotuner, which needs a device.
    compiled = lowered.compile({"xla_gpu_enable_triton_gemm": False})
    counts = module.count(compiled.as_text(), counting.turns)
    counts["temporary_bytes"] = compiled.memory_analysis().temp_size_in_bytes
    return jax.tree.structure(shapes).unflatten(results), dict(counts)
