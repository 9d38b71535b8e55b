"""The [fit] table of a scenario, and what the commands `fit`, `predict` and `data` do with it."""
