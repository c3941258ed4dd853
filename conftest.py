"""Settings shared by the tests and the docstring examples."""

import contextlib
import gc
import os

import jax
import jax.numpy as jnp
import pytest
from hypothesis import settings

import fastfb_jax as fb

# Collecting garbage while tracing would cost a fifth of the time.
gc.set_threshold(50_000, 20, 100)

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption(
        "--jax-defaults", action="store_true", help="change none of JAX's settings; use with -m quick"
    )


def pytest_configure(config):
    if config.getoption("--jax-defaults"):
        return
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    # The time is compile time, and the problems are too small to gain from LLVM's optimiser.
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # That leaves on two optimisations of loops, which take a quarter of what remains.
    flags = " --xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops"
    if jax.__version_info__ < (0, 11):
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + flags


@pytest.fixture(autouse=True)
def _x64_of_a_quick_test(request):
    """The same whether or not JAX is at its defaults."""
    quick, x64 = map(request.node.get_closest_marker, ("quick", "x64"))
    with jax.enable_x64(bool(x64)) if quick else contextlib.nullcontext():
        yield


@pytest.fixture(autouse=True)
def _docstring_names(doctest_namespace):
    doctest_namespace.update(fb=fb, jax=jax, jnp=jnp)


@pytest.fixture
def x64_off():
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_executables():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
