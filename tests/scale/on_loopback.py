"""Runs a script with the CPU's collectives on 127.0.0.1. JAX would use the address of the host's name."""

import functools
import runpy
import sys

if __name__ == "__main__":
    from jax._src.lib import _jax

    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    sys.argv.pop(0)
    runpy.run_path(sys.argv[0], run_name="__main__")
