"""Plumbing with no mathematics in it: pytree classes, argument checks, closures and loops."""
