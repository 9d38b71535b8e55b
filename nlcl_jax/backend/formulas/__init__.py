"""A user's function as data: traced, with its numbers lifted out, and read for its structure."""
