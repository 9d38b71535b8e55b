"""Ready-made problems and systems. Every argument may be traced; `.replace(...)` changes anything else."""

from nlcl_jax.model.presets import diagrams as diagrams
from nlcl_jax.model.presets.crowds import aggregation, corridor, crossing, newtonian, room, vision
from nlcl_jax.model.presets.scalar import (
    compression,
    fog,
    local_limit,
    look_ahead,
    mean_velocity,
    reaction_time,
    sedimentation,
    speed_limit,
    total_variation,
    traffic,
)
from nlcl_jax.model.presets.systems import (
    arz,
    cars_and_trucks,
    factory,
    keyfitz_kranzer,
    nudging,
    ramps,
    three_classes,
    two_lanes,
)
from nlcl_jax.model.presets.water import basin, dam_break

__all__ = [
    "aggregation",
    "arz",
    "basin",
    "cars_and_trucks",
    "compression",
    "corridor",
    "crossing",
    "dam_break",
    "factory",
    "fog",
    "keyfitz_kranzer",
    "local_limit",
    "look_ahead",
    "mean_velocity",
    "newtonian",
    "nudging",
    "ramps",
    "reaction_time",
    "room",
    "sedimentation",
    "speed_limit",
    "three_classes",
    "total_variation",
    "traffic",
    "two_lanes",
    "vision",
]
