"""Scenario files, result files and measured data."""
