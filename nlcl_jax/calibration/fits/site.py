"""The model of one lane on its road, and the quickest way to solve the two together."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nlcl_jax.calibration.fits import models
from nlcl_jax.calibration.fits.models import Model
from nlcl_jax.calibration.fits.road import Road
from nlcl_jax.calibration.fits.window import RoadGrid
from nlcl_jax.numerics.methods.base import Scheme
from nlcl_jax.numerics.operators.transport import Face
from nlcl_jax.numerics.schemes.godunov import Godunov


class _GodunovByLane(Godunov):
    """Godunov's scheme for g·F(ρ/g), given the local law F. Its flux is g times that of F between ρ/g."""

    lanes: Float[Array, " faces"]

    def _one_lane(self, face: Face) -> Face:
        return replace(face, left=face.left / self.lanes, right=face.right / self.lanes)

    def flux(self, face: Face) -> Float[Array, " faces"]:
        return self.lanes * self._one_lane(face).riemann

    def signal(self, face: Face) -> Float[Array, " faces"]:
        return self._one_lane(face).wave


class Site(NamedTuple):
    lane: Model
    road: Road

    @classmethod
    def of(
        cls, model: Callable[..., Model] | Model, parameters: Mapping[str, Any], kernel: Any, road: Road
    ) -> "Site":
        """The user's model with these parameters, and with this kernel if one is given."""
        lane = models.check_model(model(**parameters) if callable(model) else model)
        return cls(lane if kernel is None else models.with_kernel(lane, kernel), road)

    @property
    def model(self) -> Model:
        """The model of the whole road."""
        return self.road.apply(self.lane)

    def method(self, scheme: Scheme, grid: RoadGrid) -> tuple[Model, Scheme]:
        """A model and a scheme that give the numbers of `self.model` under `scheme`.

        Lanes make a local flux turn at another density on each face, which the solver would find face by face in
        every trial. The flux of one lane turns at the same density everywhere.
        """
        local = not models.kernels(self.lane) and models.as_system(self.lane)[2].source is None
        if self.road.lanes is None or type(scheme) is not Godunov or not local:
            return self.model, scheme
        faces = jnp.asarray(np.linspace(*grid.domain, grid.cells + 1))
        return replace(self.road, lanes=None).apply(self.lane), _GodunovByLane(self.road.width(faces))
