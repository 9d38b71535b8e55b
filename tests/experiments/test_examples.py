import runpy
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

EXAMPLES = Path(__file__).parents[2] / "experiments" / "examples"


def load(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def assert_drawn(path):
    pixels = plt.imread(path)[::2, ::2, :3]
    assert (np.ptp(pixels, axis=-1) > 0.1).mean() > 0.003  # more than axes and text


def test_the_sensitivity_field_matches_differences(tmp_path):
    example = load("sensitivity")
    slope = example["main"](cells=100, folder=tmp_path)
    above, below = (example["sensitivity"](example["A"] + step, 100)[1].rho for step in (1e-6, -1e-6))
    assert np.abs(slope).max() > 0.1
    np.testing.assert_allclose(slope, (above - below) / 2e-6, atol=1e-5 * np.abs(slope).max())
    assert_drawn(tmp_path / "sensitivity.png")


def test_both_ends_of_the_hidden_kernel_are_recovered_to_one_percent(tmp_path):
    example = load("recover_kernel")
    assert (np.abs(example["GUESS"] / example["HIDDEN"] - 1) > 0.5).all()
    np.testing.assert_allclose(example["main"](cells=100, folder=tmp_path), example["HIDDEN"], rtol=0.01)
    assert_drawn(tmp_path / "recover_kernel.png")


def test_a_kernel_and_a_speed_law_are_learned_by_one_compiled_step(tmp_path):
    names, traces = load("learn_kernel")["main"].__globals__, []
    names |= {"CELLS": 50, "DT": 0.0125, "PIECES": 10}
    names["loss"] = lambda *given, loss=names["loss"]: traces.append(1) or loss(*given)
    with jax.numpy_dtype_promotion("standard"):  # as optax needs
        distance, error = names["main"](steps=300, folder=tmp_path)
    assert distance < 0.05 and error < 0.005  # ten pieces cannot come closer than 0.04
    assert len(traces) == 2  # for the training, and for the unseen data
    assert_drawn(tmp_path / "learn_kernel.png")


def test_the_guide_to_learning_quotes_its_script():
    script = " ".join((EXAMPLES / "learn_kernel.py").read_text(encoding="utf-8").split())
    quotes = (EXAMPLES.parents[1] / "docs" / "learning.md").read_text(encoding="utf-8").split("```py\n")[1:]
    assert quotes and all(" ".join(quote.split("```")[0].split()) in script for quote in quotes)


def test_the_map_of_total_variation_holds_the_papers_three_kernels(tmp_path):
    result = load("variation_map")["main"](widths=[0.2, 0.3], offsets=[-0.1, 0.0, 0.1], folder=tmp_path)
    # From a separate NumPy program, for the supports [-0.2, 0], [-0.1, 0.1] and [0, 0.2].
    np.testing.assert_allclose(result["total_variation"].sel(width=0.2), [1.389, 1.857, 27.773], atol=1e-3)
    assert_drawn(tmp_path / "variation_map.png")


def test_the_room_empties_sooner_and_the_descent_ends_at_a_minimum(tmp_path):
    example = load("empty_the_room")
    best, times = example["main"](per_unit=8, folder=tmp_path, steps=5)
    loss = lambda avoid: example["evaluate"](avoid, 8)[0][0]
    assert times[-1] < 0.85 * times[0]
    assert loss(best) < min(loss(best - 0.02), loss(best + 0.02))
    difference = (loss(0.3 + 1e-6) - loss(0.3 - 1e-6)) / 2e-6
    np.testing.assert_allclose(example["evaluate"](0.3, 8)[1], difference, rtol=1e-5)
    assert_drawn(tmp_path / "empty_the_room.png")


def test_a_picture_of_the_gallery_is_drawn_and_small(tmp_path):
    runpy.run_path(str(EXAMPLES.parent / "gallery" / "pictures.py"))["main"](["look_ahead"], tmp_path)
    assert_drawn(tmp_path / "look_ahead.png")
    assert (tmp_path / "look_ahead.png").stat().st_size < 50_000
