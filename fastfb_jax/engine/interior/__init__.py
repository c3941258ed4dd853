"""The interior-point method, for sparse problems and cones."""
