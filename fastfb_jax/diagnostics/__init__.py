"""How far a returned point can be trusted, in figures and in words."""
