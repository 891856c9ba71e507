"""Collecting a sweep in a Zarr store that survives being interrupted at any moment.

Every file appears by an atomic rename. The first one says which sweep the store belongs to. A block of
points is one chunk of each variable, and it counts as finished only when all of them are there and pass
their checksums.
"""

import contextlib
import importlib.metadata
import json
import os
import shutil
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from epijax._tools.sweeping.chunks import Arrays
from epijax._tools.sweeping.design import Block
from epijax._tools.sweeping.digest import Digest
from epijax._tools.sweeping.layout import PENDING, Column, Layout, reasons, status_attrs
from epijax._tools.sweeping.machine import format_bytes
from epijax._tools.sweeping.program import Program

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1

_BEST_COMPRESSION = 10
_UNFINISHED_FILES = "*.partial"


class Store:
    def __init__(self, path: Path, layout: Layout, box: tuple[int, ...], program: Program) -> None:
        import zarr

        self.path, self.layout = path, layout
        self.columns = layout.outputs | {
            "reason": Column((), (), np.dtypes.StringDType()),
            "ok": Column((), (), np.dtype(bool)),
            "status": Column((), (), np.dtype(np.int8)),
        }
        for name in (*self.columns, *layout.coords):
            if name.startswith((".", "__")) or name in ("", "zarr.json") or set(name) & set("/\\\0"):
                raise ValueError(
                    f"{name!r} cannot name a variable on disk; choose one that could name a file"
                )
        identity = _identity(layout, program)
        stored = self._stored_description()
        if stored is None:
            self._require_space(layout.design.size * program.bytes_per_point)
            attrs = layout.attrs | identity | {"block_shape": json.dumps(box)}
            zarr.create_group(path, attributes=attrs, zarr_format=3)
        else:
            self._require_same(stored["attributes"], identity)
            box = tuple(json.loads(stored["attributes"]["block_shape"]))
        self.box = box
        for leftover in path.rglob(_UNFINISHED_FILES):
            if leftover.is_file():
                leftover.unlink()
        group = zarr.open_group(path, mode="r+", use_consolidated=False)
        if stored is None or not stored.get("consolidated_metadata"):
            self._create_arrays(group)
        self.arrays: dict[str, Any] = {name: group[name] for name in self.columns}

    def unfinished(self) -> Iterator[Block]:
        return (block for block in self.layout.design.blocks(self.box) if not self._is_whole(block))

    def write(self, block: Block, results: Arrays) -> None:
        *outputs, status = results
        for array, values in zip(
            self.arrays.values(), (*outputs, reasons(status), status == 0, status), strict=True
        ):
            array = array.with_config({"write_empty_chunks": True})
            array[block.region] = values.reshape(block.shape + values.shape[1:])

    def dataset(self) -> "xr.Dataset":
        import xarray as xr

        dataset = xr.open_zarr(self.path, chunks=None)
        return dataset[[*self.layout.outputs, "ok", "status", "reason"]].assign_coords(dataset.coords)

    def _stored_description(self) -> dict[str, Any] | None:
        """The root's metadata, or None if the folder holds nothing yet."""
        if all(file.match(f"zarr.{_UNFINISHED_FILES}") for file in self.path.iterdir()):
            return None
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            description = json.loads((self.path / "zarr.json").read_bytes())
            if "epijax_sweep_format" in description["attributes"]:
                return description
        raise ValueError(
            f"{self.path} holds other files, and is left as it is; give out= a new or empty folder"
        )

    def _require_same(self, stored: dict[str, Any], identity: dict[str, Any]) -> None:
        ours = self.layout.attrs | identity
        parameters = sorted(
            key for key in ours if key.startswith("parameter.") and stored.get(key) != ours[key]
        )
        differences = {
            "epijax_sweep_format": f"its format is version {stored['epijax_sweep_format']}",
            "model": f"its model is {stored.get('model')}",
            "points_digest": "it has other points",
            **{key: f"its {key.removeprefix('parameter.')} is {stored.get(key)}" for key in parameters},
            "outputs_digest": "it has other outputs",
            "program_digest": "its function, or the model's code, computes something else",
        }
        if stored.get("written_with") != ours["written_with"]:
            differences["program_digest"] += (
                f", perhaps because it was written with {stored.get('written_with')}"
            )
        for key, difference in differences.items():
            if stored.get(key) != ours[key]:
                raise ValueError(
                    f"{self.path} holds a different sweep, and is left as it is: {difference}. "
                    f"Give out= another path, or delete this one"
                )

    def _require_space(self, needed: int) -> None:
        free = shutil.disk_usage(self.path).free
        if needed > _BEST_COMPRESSION * free:
            raise ValueError(
                f"{self.layout.design.size:,} points make {format_bytes(needed)} of results, but the disk "
                f"that holds {self.path} has {format_bytes(free)} free"
            )

    def _create_arrays(self, group: Any) -> None:
        import zarr.codecs

        design = self.layout.design
        options: dict[str, Any] = {
            "compressors": zarr.codecs.ZstdCodec(level=1, checksum=True),
            "overwrite": True,
        }
        for name, (dims, values) in self.layout.coords.items():
            values = values.astype(np.dtypes.StringDType()) if values.dtype.kind in "UO" else values
            group.create_array(name, data=values, dimension_names=dims, **options)
        beside = " ".join(name for name, (dims, _) in self.layout.coords.items() if dims != (name,))
        for name, column in self.columns.items():
            group.create_array(
                name,
                shape=design.shape + column.shape,
                chunks=self.box + tuple(max(length, 1) for length in column.shape),
                dtype=column.dtype,
                fill_value=PENDING if name == "status" else np.nan if column.dtype.kind in "fc" else None,
                dimension_names=(*design.axes, *column.dims),
                attributes=(status_attrs() if name == "status" else {})
                | ({"coordinates": beside} if beside else {}),
                **options,
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")  # which xarray in turn warns without
            zarr.consolidate_metadata(self.path)

    def _is_whole(self, block: Block) -> bool:
        corner = tuple(side.start // length for side, length in zip(block.region, self.box, strict=True))
        for name, array in reversed(self.arrays.items()):
            file = (
                self.path / name / array.metadata.encode_chunk_key(corner + (0,) * (array.ndim - len(corner)))
            )
            if array.size and not file.exists():
                return False
            try:
                array[block.region]
            except (RuntimeError, ValueError):  # a power cut can leave a renamed file without its contents
                file.unlink()
                return False
        return True


@contextlib.contextmanager
def reserved(out: Any) -> Iterator[Path]:
    """The folder `out`, made if need be, and closed to any other sweep for the while."""
    if not isinstance(out, str | os.PathLike) or not os.fspath(out) or "://" in str(out):
        raise ValueError(
            f"out must be the path of a folder on this machine, such as 'sweep.zarr', not {out!r}"
        )
    path = Path(out).expanduser().absolute()
    if path.exists() and not path.is_dir():
        raise ValueError(f"{path} is a file, and is left as it is; give out= a new or empty folder")
    path.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            handle = os.open(path, os.O_RDONLY)
            stack.callback(os.close, handle)
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ValueError(
                    f"another sweep is writing to {path}; wait for it, or give out= another path"
                ) from None
            except OSError:
                pass  # some network file systems have no locks
        try:
            yield path
        except OSError as error:
            error.add_note(
                f"The finished part of the sweep is safe in {path}; the same call resumes from it."
            )
            raise


def _identity(layout: Layout, program: Program) -> dict[str, Any]:
    digest = Digest(portable=True)
    return {
        "epijax_sweep_format": FORMAT_VERSION,
        "written_with": f"epijax {_version()} and jax {jax.__version__}",
        "points_digest": digest(
            [(dim, list(columns.items())) for dim, columns in layout.design.axes.items()]
        ),
        "outputs_digest": digest(list(layout.outputs.items()), layout.coords),
        "program_digest": digest(program.jaxpr, program.shared, program.watched),
    }


def _version() -> str:
    try:
        return importlib.metadata.version("epijax")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"
