"""Where subcommands compute, and in which precision."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated

import jax
import jax.numpy as jnp
import typer

from nlcl_jax.backend.device import device_name

FLOAT32 = inspect.Parameter(
    "float32",
    inspect.Parameter.KEYWORD_ONLY,
    default=False,
    annotation=Annotated[
        bool,
        typer.Option("--float32", help="Compute in single precision: fewer digits, faster on most GPUs."),
    ],
)


def where_computed() -> str:
    """For the end of a command's summary."""
    return f"computed in {jnp.result_type(float)} on {device_name()}"


def set_precision(float32: bool) -> None:
    jax.config.update("jax_enable_x64", not float32)  # for all threads, which the context manager is not


def computing(command: Callable[..., None]) -> Callable[..., None]:
    """Give `command` the option --float32. A command that declares the option itself is also given its value."""
    signature = inspect.signature(command)
    declared = FLOAT32.name in signature.parameters

    @functools.wraps(command)
    def wrapped(**options: object) -> None:
        set_precision(bool(options[FLOAT32.name] if declared else options.pop(FLOAT32.name)))
        try:
            command(**options)
        finally:
            set_precision(float32=False)

    if not declared:
        wrapped.__signature__ = signature.replace(parameters=[*signature.parameters.values(), FLOAT32])  # type: ignore[attr-defined]
    return wrapped


def on_the_cpu(command: Callable[..., None]) -> Callable[..., None]:
    """Keep `command` off the GPU. JAX starts every device at its first array, and takes most of its memory."""

    @functools.wraps(command)
    def wrapped(**options: object) -> None:
        before = jax.config.values["jax_platforms"]
        jax.config.update("jax_platforms", "cpu")
        try:
            command(**options)
        finally:
            jax.config.update("jax_platforms", before)

    return wrapped
