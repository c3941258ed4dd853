"""Sparse and conic problems, beside the solvers that specialise in them."""
