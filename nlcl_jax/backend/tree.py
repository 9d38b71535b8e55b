"""The base of the library's inner pytrees."""

from typing import Any, Self

import equinox as eqx


class Tree(eqx.Module):
    """A module whose methods are plain. Equinox makes a new pytree for each call of one, which takes 30 µs."""

    __getattribute__ = object.__getattribute__

    @classmethod
    def unchecked(cls, *fields: Any) -> Self:
        """From all its fields in order, as unpickling makes one. Equinox's checks would take a fifth of a small run."""
        made = object.__new__(cls)
        vars(made).update(zip(cls.__dataclass_fields__, fields, strict=True))  # type: ignore[attr-defined]
        return made
