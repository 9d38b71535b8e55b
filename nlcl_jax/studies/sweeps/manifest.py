"""The files that say which sweep a store holds: `sweep.json`, and an archive of its points and coordinates."""

import hashlib
import io
import json
import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nlcl_jax.host.files import atomic_write
from nlcl_jax.studies.sweeps.identity import Maker
from nlcl_jax.studies.sweeps.layout import DatasetLayout, Output, checked_layout
from nlcl_jax.studies.sweeps.parameters import Columns, Parameters, checked_parameters

FORMAT = "nlcl_jax sweep"
VERSION = 2  # adds points, coordinates and growth. A store with none of them is written as version 1.
MANIFEST = "sweep.json"
ARCHIVE_NAME = re.compile(r"arrays-[0-9a-f]+\.npz")

Shape = tuple[int, ...]


def _digest(values: np.ndarray) -> str:
    digest = hashlib.sha256(f"{values.dtype.str}{values.shape}".encode())
    digest.update(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _archive_name(arrays: Columns) -> str:
    """It follows from the contents, so a new archive never replaces the one that the old manifest names."""
    contents = json.dumps({key: _digest(values) for key, values in arrays.items()}, sort_keys=True)
    return f"arrays-{hashlib.sha256(contents.encode()).hexdigest()[:16]}.npz"


def layout_hash(parameters: Parameters, outputs: dict[str, Output]) -> str:
    """A hash that ties each chunk to the parameters and outputs that it was computed for. It is part of the format."""
    parts = [
        [[name, values.dtype.name, values.tolist()] for name, values in parameters.axes.items()],
        sorted([name, out.dtype.name, list(out.shape), *out.species] for name, out in outputs.items()),
    ]
    if parameters.points:
        parts.append(sorted([name, _digest(values)] for name, values in parameters.points.items()))
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


@dataclass(frozen=True)
class Manifest:
    """`maker` started the store, and `earlier` holds the shapes that its parameters had before each growth."""

    layout: DatasetLayout
    maker: Maker
    earlier: tuple[Shape, ...] = ()

    def shapes(self) -> dict[str, Shape]:
        """For the layout hash of a chunk, the shape in which its points are numbered."""
        parameters, outputs = self.layout.parameters, self.layout.outputs
        return {layout_hash(parameters.first(own), outputs): own for own in (*self.earlier, parameters.shape)}

    def _arrays(self) -> Columns:
        points, coords = self.layout.parameters.points.values(), self.layout.coords.values()
        return {f"points_{k}": v for k, v in enumerate(points)} | {
            f"coords_{k}": v for k, v in enumerate(coords)
        }

    def archive(self) -> str | None:
        return _archive_name(arrays) if (arrays := self._arrays()) else None

    def write(self, folder: Path, keep: bool) -> None:
        """The archive comes first and `sweep.json` last, so a kill leaves either the old store or the new one.

        With `keep`, the manifest of a process that came first stays.
        """
        layout, archive = self.layout, self.archive()
        described: dict[str, Any] = {
            "format": FORMAT,
            "version": 2 if archive or self.earlier else 1,
            "maker": asdict(self.maker),
            "outputs": [
                {"name": name, "dtype": out.dtype.name, "shape": out.shape, "dims": layout.dims[name]}
                | ({"species": out.species} if out.species else {})
                for name, out in layout.outputs.items()
            ],
            "axes": [
                {"name": name, "dtype": values.dtype.name, "values": values.tolist()}
                for name, values in layout.parameters.axes.items()
            ],
        }
        if described["version"] > 1:
            points = [{"name": name, "dims": layout.dims[name]} for name in layout.parameters.points]
            described |= {
                "points": points,
                "coords": list(layout.coords),
                "arrays": archive,
                "earlier": self.earlier,
            }
        try:
            if archive:
                arrays: dict[str, Any] = self._arrays()
                with atomic_write(folder / archive) as scratch:
                    np.savez(scratch, **arrays)
            with atomic_write(folder / MANIFEST, keep=keep) as scratch:
                scratch.write_text(json.dumps(described, indent=1) + "\n", encoding="utf-8")
        except FileNotFoundError:  # another process has finished the whole sweep, and tidied up
            if not (folder / MANIFEST).exists():
                raise


def _read_archive(folder: Path, name: str | None) -> Columns:
    if name is None:
        return {}
    if not ARCHIVE_NAME.fullmatch(name):
        raise ValueError("no name of an archive")
    try:
        with np.load(io.BytesIO((folder / name).read_bytes())) as archive:
            arrays = dict(archive)
        if _archive_name(arrays) != name:
            raise ValueError("other contents")
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # zipfile and NumPy raise many kinds, depending on which byte is wrong
        raise _LostArchive(
            f"{folder / name}, which holds the store's points and coordinates, is missing or damaged. "
            "Restore it from a copy, or choose another folder."
        ) from error
    return arrays


class _LostArchive(ValueError):
    pass


def _parsed(described: dict[str, Any], folder: Path) -> Manifest:
    arrays, columns = _read_archive(folder, described.get("arrays")), described.get("points", [])
    parameters = checked_parameters(
        {axis["name"]: np.array(axis["values"], axis["dtype"]) for axis in described["axes"]},
        {column["name"]: arrays[f"points_{k}"] for k, column in enumerate(columns)} or None,
    )
    outputs = {
        out["name"]: Output(
            tuple(map(int, out["shape"])), np.dtype(out["dtype"]), tuple(map(str, out.get("species", ())))
        )
        for out in described["outputs"]
    }
    if not outputs or not all(isinstance(name, str) for name in outputs):
        raise TypeError("the outputs have no names")
    if any(out.species and (len(out.species),) != out.shape[:1] for out in outputs.values()):
        raise ValueError("the species do not fit the shape")
    earlier = tuple(tuple(map(int, shape)) for shape in described.get("earlier", []))
    if any(parameters.first(shape).shape != shape or 0 in shape for shape in earlier):
        raise ValueError("the store cannot have grown from these shapes")
    dims = {array["name"]: array["dims"] for array in [*described["outputs"], *columns]}
    coords = {name: arrays[f"coords_{k}"] for k, name in enumerate(described.get("coords", []))}
    return Manifest(checked_layout(parameters, outputs, dims, coords), Maker(**described["maker"]), earlier)


def read_manifest(folder: Path) -> Manifest:
    """The manifest of any version. Version 1 reads as version 2 with no points, coordinates or growth."""
    path = folder / MANIFEST
    try:
        described = json.loads(text := path.read_bytes())
        if described["format"] != FORMAT or described["version"] < 1:
            raise ValueError("another format")
        if described["version"] <= VERSION:
            return _parsed(described, folder)
    except _LostArchive:
        if path.read_bytes() != text:  # another process has grown the store in this very moment
            return read_manifest(folder)
        raise
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
        raise ValueError(
            f"{path} is damaged, or is not the manifest of a sweep. Restore it from a copy, or choose another folder."
        ) from error
    raise ValueError(
        f"{path} has format version {described['version']}, but this nlcl_jax reads up to version {VERSION}. "
        "Upgrade nlcl_jax."
    )
