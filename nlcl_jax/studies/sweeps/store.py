"""The folder that keeps a sweep: a manifest, and one file for each finished chunk. See docs/sweeps.md."""

import io
import json
import os
import re
import uuid
import warnings
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nlcl_jax.host.files import PARTIAL_PREFIX, atomic_write, check_writable
from nlcl_jax.numerics.status import Code
from nlcl_jax.studies.sweeps.identity import Maker, OtherSweep
from nlcl_jax.studies.sweeps.layout import DatasetLayout
from nlcl_jax.studies.sweeps.manifest import (
    ARCHIVE_NAME,
    MANIFEST,
    Manifest,
    Shape,
    layout_hash,
    read_manifest,
)
from nlcl_jax.studies.sweeps.parameters import Columns, Numbers
from nlcl_jax.studies.sweeps.values import Chunk, SweepValues

if TYPE_CHECKING:
    import xarray

CHUNK_NAME = re.compile(r"chunk-\d+-[0-9a-f]+\.npz")


def _require_same_sweep(folder: Path, stored: DatasetLayout, given: DatasetLayout, grow: bool) -> None:
    if mismatch := given.parameters.mismatch(stored.parameters):
        raise OtherSweep(folder, mismatch)
    if stored.outputs != given.outputs:
        theirs, ours = (
            ", ".join(f"{name}: {out}" for name, out in one.outputs.items()) for one in (stored, given)
        )
        raise OtherSweep(folder, f"another computation: it returned ({theirs}), not ({ours})")
    for dim, had, has in zip(
        given.parameters.dims, stored.parameters.shape, given.parameters.shape, strict=True
    ):
        if had < has and not grow:
            kind = "axes" if dim in given.parameters.axes else "points"
            made_for = f"other {kind}: {dim!r} has {had} values, not {has}"
            raise OtherSweep(folder, made_for, "Pass grow=True to keep its points and add the new ones.")


class Store:
    """Moves chunks between a folder and the `values` in memory. No chunk file is ever overwritten."""

    def __init__(self, folder: Path, manifest: Manifest, values: SweepValues) -> None:
        self.folder, self.manifest, self.values = folder, manifest, values
        self.layout_hash = layout_hash(values.parameters, values.layout.outputs)
        self.shapes = manifest.shapes() | {self.layout_hash: values.parameters.shape}
        self.keys = {name: f"output_{k}" for k, name in enumerate(sorted(values.outputs))}
        self.makers: dict[Maker, list[Numbers]] = {
            manifest.maker: []
        }  # the points read, by what computed them
        self.seen: set[str] = set()
        self.damaged: list[str] = []
        self.abandoned = [name for name in os.listdir(folder) if name.startswith(PARTIAL_PREFIX)]

    @classmethod
    def open(cls, path: str | os.PathLike[str], values: SweepValues, maker: Maker, grow: bool) -> "Store":
        """The store at `path`, or a new one if the folder is missing or empty."""
        folder = Path(path).expanduser()
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"store {folder} is a file. Give the name of a folder.")
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise OSError(
                error.errno, f"cannot create store {folder}: {error.strerror}. Choose another place."
            ) from error
        names = sorted(os.listdir(folder))
        if not (folder / MANIFEST).is_file():
            # NFS keeps a file under a name of its own if one host removes it while it is open.
            ours = lambda name: name.startswith((PARTIAL_PREFIX, ".nfs")) or ARCHIVE_NAME.fullmatch(name)
            if others := [name for name in names if not ours(name)]:
                raise ValueError(
                    f"{folder} is not a sweep's store: it holds {others[0]!r} and no {MANIFEST}. "
                    "Choose a new or empty folder."
                )
            Manifest(values.layout, maker).write(folder, keep=True)
        manifest = read_manifest(folder)
        _require_same_sweep(folder, manifest.layout, values.layout, grow)
        return cls(folder, manifest, values)

    def update_manifest(self) -> None:
        """Record growth and new coordinates, once the store is known to hold this computation.

        Coordinates that the caller leaves out stay, where they still fit.
        """
        old, given = self.manifest, self.values.layout
        lengths, shape = given.lengths(), old.layout.parameters.shape
        kept = {name: own for name, own in old.layout.coords.items() if lengths.get(name) == len(own)}
        self.values.layout = layout = replace(given, coords=kept | given.coords)
        new = Manifest(
            layout, old.maker, old.earlier if shape == layout.parameters.shape else (*old.earlier, shape)
        )
        same = lambda name: name in kept and np.array_equal(kept[name], layout.coords[name])
        if new.earlier != old.earlier or not all(map(same, layout.coords)):
            new.write(self.folder, keep=False)
            self.manifest = new
            self.abandoned += [name for name in [old.archive()] if name and name != new.archive()]

    def check_writable(self) -> None:
        check_writable(self.folder / "chunk.npz")

    def read_new(self) -> None:
        """Enter into the values the chunks that have appeared since the last look."""
        later: dict[str, Shape] = {}
        for name in sorted(filter(CHUNK_NAME.fullmatch, set(os.listdir(self.folder)) - self.seen)):
            self.seen.add(name)
            try:
                content = (self.folder / name).read_bytes()
            except FileNotFoundError:  # another process has cleared a damaged chunk away
                continue
            try:
                with np.load(io.BytesIO(content)) as archive:
                    arrays = dict(archive)
                header = json.loads(arrays["header"].item())
                layout, maker = header["layout"], Maker(**header["maker"])
                chunk = self._checked(arrays, self.shapes[layout]) if layout in self.shapes else None
            except MemoryError:
                raise
            except Exception:  # zipfile and NumPy raise many kinds, depending on which byte is wrong
                self.damaged.append(name)
                continue
            if chunk is not None:
                self.makers.setdefault(maker, []).append(chunk.numbers)
                self.values.fill(chunk)
            # Another process may have grown the store beyond these values.
            elif layout not in later and layout not in (later := read_manifest(self.folder).shapes()):
                raise ValueError(
                    f"{self.folder / name} belongs to another sweep than {MANIFEST} describes. "
                    "Move the file away, or restore the manifest."
                )

    def _checked(self, arrays: Columns, shape: Shape) -> Chunk:
        """The chunk in an archive, whose points were numbered when the store had this `shape`."""
        index = arrays["index"]
        outputs = {name: arrays[key] for name, key in self.keys.items()}
        status = arrays.get("status", np.zeros(index.shape, np.int8))
        if index.dtype.kind != "i" or index.ndim != 1 or status.shape != index.shape:
            raise ValueError("no list of points")
        for name, out in self.values.layout.outputs.items():
            if (outputs[name].shape, outputs[name].dtype.name) != ((len(index), *out.shape), out.dtype.name):
                raise ValueError("other outputs")
        numbers = np.ravel_multi_index(np.unravel_index(index, shape), self.values.parameters.shape)
        # A later release may know more causes. Such a point still shows as failed, by its NaN.
        return Chunk(np.asarray(numbers), outputs, np.where(np.isin(status, list(Code)), status, 0))

    def write(self, maker: Maker, chunk: Chunk) -> None:
        name = f"chunk-{chunk.numbers[0]:09d}-{uuid.uuid4().hex[:12]}.npz"
        header = json.dumps({"layout": self.layout_hash, "maker": asdict(maker)})
        arrays: dict[str, Any] = {key: chunk.outputs[output] for output, key in self.keys.items()}
        arrays |= {"status": chunk.status} if chunk.status.any() else {}
        self.seen.add(name)
        try:
            with atomic_write(self.folder / name) as scratch:
                np.savez(scratch, header=np.bytes_(header), index=chunk.numbers.astype(np.int64), **arrays)
        except OSError as error:
            if isinstance(error, FileNotFoundError) and (self.folder / MANIFEST).exists():
                return  # another process had these points too, and has tidied up the finished store
            error.add_note("The chunks saved so far are intact: the same call goes on from them.")
            raise

    def tidy(self) -> None:
        """Once every point is stored, clear away damaged chunks, scratch files and outgrown archives."""
        for name in self.damaged + self.abandoned:
            with suppress(OSError):
                (self.folder / name).unlink()


def read_store(path: str | os.PathLike[str]) -> "xarray.Dataset":
    """The dataset in a sweep's store, without its function and without changing the folder.

    Points that are not there yet are NaN, and a warning counts them.
    """
    folder = Path(path).expanduser()
    if not (folder / MANIFEST).is_file():
        raise ValueError(f"{folder} is not a sweep's store: it has no {MANIFEST}. Give the folder of store=.")
    manifest = read_manifest(folder)
    values = SweepValues(manifest.layout)
    store = Store(folder, manifest, values)
    store.read_new()
    if len({maker.environment for maker in store.makers}) < len(store.makers):
        raise ValueError(
            f"store {folder} mixes the chunks of two computations. Run each into its own folder."
        )
    if missing := int((~values.done).sum()):
        damage = f" ({len(store.damaged)} damaged chunk files)" if store.damaged else ""
        warnings.warn(
            f"store {folder} lacks {missing} of {values.size} points{damage}; they are NaN. "
            "Run the sweep again to finish it.",
            RuntimeWarning,
            stacklevel=2,
        )
    return values.dataset()
