"""Warnings that point at the user's own line."""

import sys
import warnings

_LIBRARIES = {"nlcl_jax", "jax", "jaxlib", "equinox", "contextlib", "functools"}


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the nearest caller outside this library and JAX. A fixed `stacklevel` would miss it under `grad`."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
