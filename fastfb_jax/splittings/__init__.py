"""Problem and metric to resolvent, forward map and the way back to (x, λ)."""
