"""Public LPs and QPs, solved by fastfb_jax, OSQP, SCS, MPAX and PIQP: `python -m benchmarks.public`."""
