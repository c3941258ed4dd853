"""Every use of JAX's internals and of undocumented behaviour of XLA. Look here first when JAX changes."""

from fastfb_jax.compat import versions

versions.require_internals()
