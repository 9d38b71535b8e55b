"""What can be known of a GPU run without a GPU: that it lowers for CUDA, and what the program holds."""

import re

import jax
import numpy as np
import pytest

import nlcl_jax as nl


@pytest.mark.parametrize(
    ("scheme", "convolution", "operation"),
    [
        (nl.LaxFriedrichs(), "direct", "stablehlo.convolution"),
        (nl.LaxFriedrichs(), "fft", "stablehlo.fft"),
        (nl.Weno5(), "shifts", "stablehlo.dot_general"),
        (nl.Characteristics(32), "auto", "stablehlo.while"),
    ],
)
def test_the_run_the_batch_and_the_gradient_lower_for_cuda(scheme, convolution, operation):
    def loss(a):
        problem = nl.presets.local_limit(a)
        options = {"cells": 32, "dt": 0.001, "reach": 0.25, "convolution": convolution, "dtype": "float32"}
        return nl.solve(problem, scheme, [0.1], record=lambda t, rho: rho @ rho, **options).recorded[0]

    for fn, argument in ((loss, 0.2), (jax.vmap(loss), np.full(3, 0.2)), (jax.grad(loss), 0.2)):
        text = jax.export.export(jax.jit(fn), platforms=["cuda"])(argument).mlir_module()
        lines = [line for line in text.splitlines() if not line.startswith("#loc")]
        assert any(operation in line for line in lines)
        assert not [
            line for line in lines if re.search(r"callback|infeed|outfeed|stablehlo\.(send|recv)", line)
        ]
        products = [line for line in lines if re.search(r"stablehlo\.(convolution|dot)", line)]
        assert products
        assert all(line.count("HIGHEST") == 2 for line in products)
