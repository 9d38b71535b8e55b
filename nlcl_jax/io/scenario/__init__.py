"""Scenario files: their tables and formulas, and the run, sweep or fit that one describes."""

from nlcl_jax.io.scenario.file import example, parse_scenario, read_scenario

__all__ = ["example", "parse_scenario", "read_scenario"]
