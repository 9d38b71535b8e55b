"""The terms of the equation on a mesh: averages, Riemann fluxes, sources, diffusion and the limiter."""
