"""Values, proxes and gradients."""
