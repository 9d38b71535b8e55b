"""Density and flow from trajectories, by Edie's definitions."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from nlcl_jax.calibration.measurements import SpaceTime
from nlcl_jax.calibration.surveys.survey import Direction, Survey
from nlcl_jax.calibration.units import Unit, unit

MAX_BOXES = 10_000_000
CHORDS = 4  # a track's direction is judged from this many chords, which are long enough to average out jitter
RIM = (
    0.2  # a track that begins or ends within this share of the road from its end is taken as cut by the view,
)
FEWEST_CUT, MOST_LOST = (
    5,
    0.05,
)  # and so many of them, which cost a box this share of its traffic, are warned of
Records = Float[np.ndarray, " n"]
Edges = Float[np.ndarray, " edges"]


class Legs(NamedTuple):
    """The straight lines between each vehicle's successive samples.

    `loose` tells, for the start and the end of each, whether the vehicle is found or lost there.
    """

    vehicle: Int[np.ndarray, " legs"]
    t: Float[np.ndarray, "legs 2"]
    x: Float[np.ndarray, "legs 2"]
    loose: Bool[np.ndarray, "legs 2"]

    def only(self, keep: Bool[np.ndarray, " legs"]) -> "Legs":
        return Legs(*(part[keep] for part in self))


def _successive(vehicle: Int[np.ndarray, " n"], t: Records) -> Int[np.ndarray, "pairs 2"]:
    """The indices of each sample and of the same vehicle's next."""
    order = np.lexsort((t, vehicle))
    pairs = np.column_stack([order[:-1], order[1:]])
    return pairs[vehicle[pairs[:, 0]] == vehicle[pairs[:, 1]]]


def heading(
    vehicle: Int[np.ndarray, " n"],
    t: Records,
    x: Records,
    y: Records,
) -> tuple[Float[np.ndarray, "2"], float]:
    """The unit vector along which vehicles move in the plane, and the share of their squared travel across it."""
    known = np.flatnonzero(np.isfinite(t + x + y))
    order = known[np.lexsort((t[known], vehicle[known]))]
    _, first, count = np.unique(vehicle[order], return_index=True, return_counts=True)
    knots = order[first[:, None] + (count[:, None] - 1) * np.arange(CHORDS + 1) // CHORDS]
    chords = np.stack([np.diff(x[knots]).ravel(), np.diff(y[knots]).ravel()])
    lengths = np.hypot(*chords)
    if not lengths.any():
        return np.array([1.0, 0.0]), 0.0
    chords = chords / np.maximum(
        lengths, np.quantile(lengths[lengths > 0], 0.75)
    )  # a few long ones must not decide
    (across, along), axes = np.linalg.eigh(chords @ chords.T)
    return axes[:, 1] * np.sign(axes[0 if abs(axes[0, 1]) > 1e-6 else 1, 1]), float(across / (across + along))


def changes(
    vehicle: Int[np.ndarray, " n"],
    t: Records,
    x: Records,
    chosen: Bool[np.ndarray, " n"],
) -> Bool[np.ndarray, "n 2"]:
    """Whether a vehicle enters or leaves the `chosen` samples just before each sample, and just after it."""
    before, after = _successive(vehicle[chosen], t[chosen]).T
    duration, distance = (values[chosen][after] - values[chosen][before] for values in (t, x))
    fastest = np.nanmax(np.abs(distance[duration > 0]) / duration[duration > 0], initial=0)
    before, after = _successive(vehicle, t).T
    change = chosen[before] != chosen[after]
    # A number that would have to leap from one sample to the next belongs to two vehicles, as of two recordings.
    leaps = change & (np.abs(x[after] - x[before]) >= 3 * fastest * (t[after] - t[before]))
    found = np.zeros((t.size, 2), dtype=bool)
    found[after, 0] = found[before, 1] = change & ~np.isin(vehicle[before], vehicle[before[leaps]])
    return found


def legs_of(
    vehicle: Int[np.ndarray, " n"],
    t: Records,
    x: Records,
    elsewhere: Bool[np.ndarray, "n 2"],
) -> Legs:
    """Join samples that come in any order.

    `elsewhere` tells whether the vehicle was seen in another place, such as another lane, just before each sample
    and just after it.
    """
    pairs = _successive(vehicle, t)
    legs = Legs(vehicle[pairs[:, 0]], t[pairs], x[pairs], ~elsewhere[pairs, [0, 1]])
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
    usual = np.median(duration[duration > 0])
    leap = np.ptp(legs.x) / np.where(duration > 10 * usual, 100, 2)
    legs = legs.only((duration > 0) & (onward >= -leap) & ~elsewhere[pairs[:, 0], 1])
    joined = (np.diff(legs.vehicle) == 0) & (legs.t[1:, 0] == legs.t[:-1, 1])
    legs.loose[1:, 0] &= ~joined
    legs.loose[:-1, 1] &= ~joined
    if not legs.vehicle.size:
        raise ValueError("no vehicle has two successive samples in the chosen rows. Check where.")
    return legs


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


def _density_and_flow(legs: Legs, t_edges: Edges, x_edges: Edges) -> tuple[SpaceTime, SpaceTime]:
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


def _warn_of_the_view(legs: Legs, t_edges: Edges, x_edges: Edges, flow: SpaceTime, rising: bool) -> None:
    """Warn if the outer boxes hold road or time that the recording does not cover, and so are undercounted."""
    step = np.median(np.diff(legs.t))
    during = (legs.t > legs.t.min() + step / 2) & (legs.t < legs.t.max() - step / 2)
    cut = legs.loose & during & (legs.t >= t_edges[0]) & (legs.t <= t_edges[-1])
    low, high = (legs.x[cut[:, k], k] for k in ((0, 1) if rising else (1, 0)))
    low, high = (
        low[low < legs.x.min() + RIM * np.ptp(legs.x)],
        high[high > legs.x.max() - RIM * np.ptp(legs.x)],
    )
    seen = np.abs(np.diff(t_edges) @ flow) * np.diff(
        x_edges
    )  # the distance travelled in each column of boxes
    # That which the cut tracks would have added to the first and to the last.
    lost = np.sum(np.clip(low, *x_edges[:2]) - x_edges[0]), np.sum(x_edges[-1] - np.clip(high, *x_edges[-2:]))
    shares = [
        missed / (missed + counted) if missed and ends.size >= FEWEST_CUT else 0.0
        for missed, counted, ends in zip(lost, seen[[0, -1]], (low, high), strict=True)
    ]
    if max(shares) > MOST_LOST:
        first = np.quantile(low, 0.95) if shares[0] > MOST_LOST else x_edges[0]
        last = np.quantile(high, 0.05) if shares[1] > MOST_LOST else x_edges[-1]
        warnings.warn(
            f"tracks begin or end inside the view, so an outer box is undercounted by {max(shares):.0%}. Unless a "
            f"ramp lies there, give bins with edges of x from {first:.6g} to {last:.6g}.",
            stacklevel=2,
        )
    beyond = np.array([legs.t.min() - t_edges[0], t_edges[-1] - legs.t.max()]) / np.diff(t_edges)[[0, -1]]
    if ((beyond > MOST_LOST) & ((legs.loose & ~during).sum(axis=0) >= FEWEST_CUT)).any():
        warnings.warn(
            f"the recording covers only t from {legs.t.min():.6g} to {legs.t.max():.6g}, so the boxes that reach "
            "beyond are undercounted. Give bins with edges of t in that range.",
            stacklevel=2,
        )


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
    _warn_of_the_view(legs, t, x, flow, direction == "increasing")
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
