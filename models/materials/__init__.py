"""Properties of matter: water, other fluids, and the pipe."""
