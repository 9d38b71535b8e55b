"""Density and flow from trajectories, by Edie's definitions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nlcl_jax.calibration.surveys.survey import Direction, Field, Survey
from nlcl_jax.calibration.units import Unit, unit

MAX_BOXES = 10_000_000
Edges = Float[np.ndarray, " edges"]


class Legs(NamedTuple):
    """The straight lines between each vehicle's successive samples."""

    vehicle: Int[np.ndarray, " legs"]
    t: Float[np.ndarray, "legs 2"]
    x: Float[np.ndarray, "legs 2"]

    def only(self, keep: Bool[np.ndarray, " legs"]) -> "Legs":
        return Legs(self.vehicle[keep], self.t[keep], self.x[keep])


def legs_of(vehicle: Int[np.ndarray, " n"], t: Float[np.ndarray, " n"], x: Float[np.ndarray, " n"]) -> Legs:
    """Join samples that come in any order."""
    order = np.lexsort((t, vehicle))
    pairs = np.column_stack([order[:-1], order[1:]])
    pairs = pairs[vehicle[pairs[:, 0]] == vehicle[pairs[:, 1]]]
    legs = Legs(vehicle[pairs[:, 0]], t[pairs], x[pairs])
    duration, distance = np.diff(legs.t)[:, 0], np.diff(legs.x)[:, 0]
    if (twice := (duration == 0) & (distance != 0)).any():
        (time, _), (here, there) = legs.t[twice][0], legs.x[twice][0]
        raise ValueError(
            f"a vehicle is at both x = {here:g} and x = {there:g} at t = {time:g}. If the file mixes "
            "recordings that reuse their numbers, choose one with where={column: value}."
        )
    if not (duration > 0).any():
        raise ValueError("no vehicle has two samples, so there is no trajectory. Check the vehicle column.")
    # A leap back over half the road, or after a long silence, is a lap of a ring or a number used again.
    onward = distance * np.sign(np.bincount(legs.vehicle, np.sign(distance)))[legs.vehicle]
    leap = np.ptp(legs.x) / np.where(duration > 10 * np.median(duration[duration > 0]), 100, 2)
    return legs.only((duration > 0) & (onward >= -leap))


def _one_way(legs: Legs, direction: Direction | None) -> tuple[Legs, Direction]:
    """The legs without oncoming vehicles, and their direction. Jitter about a standstill is not travel."""
    travel = np.bincount(legs.vehicle, np.diff(legs.x)[:, 0])
    moving = {"increasing": travel > np.ptp(legs.x) / 10, "decreasing": travel < -np.ptp(legs.x) / 10}
    if direction is None:
        if all(vehicles.any() for vehicles in moving.values()):
            raise ValueError(
                f"{moving['increasing'].sum()} vehicles run toward rising x and {moving['decreasing'].sum()} "
                'toward falling x. Give direction="increasing" or direction="decreasing" to keep one stream.'
            )
        return legs, "decreasing" if travel.sum() < 0 else "increasing"
    if not moving["increasing" if direction == "decreasing" else "decreasing"].any():
        return legs, direction
    if not moving[direction].any():
        raise ValueError(f"no vehicle runs toward {direction} x. Leave out direction.")
    return legs.only((travel >= 0 if direction == "increasing" else travel <= 0)[legs.vehicle]), direction


def _edges_of(bins: float | Sequence[float], values: Float[np.ndarray, "legs 2"], name: str) -> Edges:
    """The given edges; or for a width, as many whole boxes as the values cover, from the least one on."""
    if np.ndim(bins):
        return np.array(bins, dtype=float)
    count = np.floor(np.ptp(values) / bins + 1e-9)
    if not 1 <= count <= MAX_BOXES:
        raise ValueError(
            f"the trajectories span {np.ptp(values):g} in {name}, which makes {count:g} boxes of {bins:g}. "
            f"Give bins=(dt, dx) in the units of t and x."
        )
    return values.min() + np.asarray(bins) * np.arange(count + 1)


def _cut(
    along: Float[np.ndarray, "legs 2"], other: Float[np.ndarray, "legs 2"], edges: Edges
) -> tuple[Float[np.ndarray, "pieces 2"], Float[np.ndarray, "pieces 2"]]:
    """Split legs where one coordinate crosses an edge: both coordinates of each piece."""
    low, high = along.min(axis=1), along.max(axis=1)
    first = np.searchsorted(edges, low, "right")
    pieces = np.maximum(np.searchsorted(edges, high, "left") - first, 0) + 1
    leg = np.repeat(np.arange(pieces.size), pieces)
    box = first[leg] + np.arange(leg.size) - (np.cumsum(pieces) - pieces)[leg]
    walls = np.concatenate([[-np.inf], edges, [np.inf]])
    ends = np.clip(along[leg], walls[box, None], walls[box + 1, None])
    length = np.diff(along[leg])
    share = np.where(length == 0, [[0.0, 1.0]], (ends - along[leg, :1]) / np.where(length == 0, 1, length))
    return ends, other[leg, :1] + share * np.diff(other[leg])


def _density_and_flow(legs: Legs, t_edges: Edges, x_edges: Edges) -> tuple[Field, Field]:
    """The time spent and the signed distance travelled in each box, over its area."""
    if (t_edges.size - 1) * (x_edges.size - 1) > MAX_BOXES:
        raise ValueError(f"bins makes more than {MAX_BOXES:,} boxes. Give larger ones.")
    t, x = _cut(legs.t, legs.x, t_edges)
    x, t = _cut(x, t, x_edges)
    area = np.outer(np.diff(t_edges), np.diff(x_edges))
    density, flow = (
        np.histogram2d(t.mean(axis=1), x.mean(axis=1), (t_edges, x_edges), weights=np.diff(ends)[:, 0])[0]
        / area
        for ends in (t, x)
    )
    if not density.any():
        raise ValueError(
            f"no trajectory enters the bins: t runs from {legs.t.min():g} to {legs.t.max():g}, and x from "
            f"{legs.x.min():g} to {legs.x.max():g}. Give edges in these ranges."
        )
    return density, flow


def binned(
    legs: Legs,
    bins: Sequence[float | Sequence[float]],
    direction: Direction | None,
    time: Unit | None,
    length: Unit | None,
) -> Survey:
    """The fields at the centres of the boxes. `time` and `length` are the units of the legs and the bins."""
    legs, direction = _one_way(legs, direction)
    t, x = _edges_of(bins[0], legs.t, "t"), _edges_of(bins[1], legs.x, "x")
    density, flow = _density_and_flow(legs, t, x)
    flow = 0 - flow if direction == "decreasing" else flow
    fields = {"density": density, "speed": flow / np.where(density > 0, density, np.nan), "flow": flow}
    units = {"t": time} if time else {}
    if length:
        units |= {"x": length, "density": unit(f"veh/{length.name}", "density")}
    if time and length:
        units |= {
            "speed": unit(f"{length.name}/{time.name}", "speed"),
            "flow": unit(f"veh/{time.name}", "flow"),
        }
    return Survey(
        (t[1:] + t[:-1]) / 2, (x[1:] + x[:-1]) / 2, fields, units, direction=direction, incidental=True
    )
