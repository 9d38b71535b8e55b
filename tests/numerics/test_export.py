"""What can be known of a GPU run without a GPU: that it lowers for CUDA, and what the program holds."""

import re

import jax
import numpy as np
import pytest

import nlcl_jax as nl

# Each is absent from some row, so none of them can come from the time loop, the record or the batch.
MARKS = {
    "convolution": r"stablehlo\.convolution",
    "fft": r"stablehlo\.fft",
    "product": r"stablehlo\.dot_general",
    "particles": r"[<x]7[12]x",  # an axis of the particles, or of their edges
}


@pytest.mark.parametrize(
    ("scheme", "convolution", "reach", "expected"),
    [
        (nl.LaxFriedrichs(), "direct", 0.25, {"convolution"}),
        (nl.Weno5(), "fft", 0.25, {"fft", "product"}),  # its reconstruction takes a product
        (nl.LaxFriedrichs(), "shifts", 1.5, {"product"}),  # more weights than cells
        (nl.Characteristics(71), "auto", 0.25, {"particles"}),
    ],
)
def test_the_run_the_batch_and_the_gradient_lower_for_cuda(scheme, convolution, reach, expected):
    def loss(a):
        problem = nl.presets.local_limit(a)
        options = {"cells": 32, "dt": 0.001, "reach": reach, "convolution": convolution, "dtype": "float32"}
        return nl.solve(problem, scheme, [0.1], record=lambda t, rho: (rho**2).sum(), **options).recorded[0]

    for fn, argument in ((loss, 0.2), (jax.vmap(loss), np.full(3, 0.2)), (jax.grad(loss), 0.2)):
        text = jax.export.export(jax.jit(fn), platforms=["cuda"])(argument).mlir_module()
        text = re.sub(r"(?m)^#loc.*", "", text)
        assert {name for name, mark in MARKS.items() if re.search(mark, text)} == expected
        assert not re.search(r"callback|infeed|outfeed|stablehlo\.(send|recv)", text)
        assert all(
            line.count("HIGHEST") == 2 for line in re.findall(r"stablehlo\.(?:convolution|dot).*", text)
        )
