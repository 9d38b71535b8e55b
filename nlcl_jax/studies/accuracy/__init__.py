"""How wrong a run is: refinement, extrapolation and exact solutions."""
