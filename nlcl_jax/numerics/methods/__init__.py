"""One time step: on cells, or on particles."""
