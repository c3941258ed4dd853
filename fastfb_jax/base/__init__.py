"""Plumbing with no mathematics in it: pytree classes, argument checks, loops and batching."""
