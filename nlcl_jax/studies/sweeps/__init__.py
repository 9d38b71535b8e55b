"""A function on a grid of parameters: traced once, run in chunks, and stored."""
