"""Fitting a model to measured traffic, and judging the result."""
