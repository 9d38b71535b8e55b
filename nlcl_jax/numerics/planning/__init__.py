"""Before a run: its arguments, its data, the size of its step, and what its grid cannot resolve."""
