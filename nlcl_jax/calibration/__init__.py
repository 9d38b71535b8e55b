"""Calibration: reading traffic measurements, and fitting a model to them. The solver never imports it."""
