"""A sharded batch and a sharded matrix, on several processes.

Start it once for each process: python distributed.py HOST:PORT NUMBER_OF_PROCESSES INDEX
HOST is the address of process 0.
"""

import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import fastfb_jax as fb


def loss(weight: float, B: jax.Array, c: jax.Array) -> jax.Array:
    return (fb.solve(fb.Composite(fb.L1(weight), fb.LeastSquares(B, c))).x ** 2).sum()


def batch_loss(weight: float, Bs: jax.Array, cs: jax.Array) -> jax.Array:
    return jax.vmap(loss, (None, 0, 0))(weight, Bs, cs).sum()


def data() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    return rng.normal(size=(8, 200, 12)), rng.normal(size=(8, 200))


def main(address: str, count: int, index: int) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        address, count, index, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    rows = NamedSharding(jax.make_mesh((jax.device_count(),), ("devices",)), PartitionSpec("devices"))

    def sharded(array: np.ndarray) -> jax.Array:
        # A real program would read only its own part here.
        return jax.make_array_from_callback(array.shape, rows, lambda part: array[part])

    Bs, cs = data()
    # Eight problems, each on one device.
    value, slope = jax.jit(jax.value_and_grad(batch_loss))(5.0, sharded(Bs), sharded(cs))
    print("batch", float(value), float(slope))
    # One problem, whose rows lie on all devices.
    value, slope = jax.jit(jax.value_and_grad(loss))(5.0, sharded(Bs.reshape(-1, 12)), sharded(cs.ravel()))
    print("large", float(value), float(slope))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
