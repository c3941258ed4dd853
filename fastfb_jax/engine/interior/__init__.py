"""Interior-point steps, for sparse problems and cones whose active set first-order steps find too slowly."""
