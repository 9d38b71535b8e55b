"""The nonlocal-to-local limit, for any problem and for the paper's."""
