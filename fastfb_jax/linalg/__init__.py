"""Operators, norm estimates, linear solves and pytree arithmetic."""
