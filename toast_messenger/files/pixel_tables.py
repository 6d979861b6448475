"""The HDF5 layout that templates and checkpoints share: a few maps over a list of hit pixels.

Rows are keyed by global pixel, so any number of ranks can read what any other number wrote.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..system.system import System
from .atomic import new_hdf5, write_on_root

_ROWS = 2**16


def write_table(
    path: Path,
    kind: str,
    version: int,
    about: dict[str, Any],
    system: System,
    maps: Sequence[np.ndarray],
    extra: np.ndarray | None = None,
) -> None:
    """`extra` is a flat array of this rank's own. Collective and atomic."""
    pixels, owned = system.survey.index.pixels, np.flatnonzero(system.exchange.owned)
    owned = owned[np.argsort(pixels[owned])]
    own = np.empty(0) if extra is None else extra

    def pieces() -> Iterator[tuple[str, np.ndarray]]:
        for rows in (owned[i : i + _ROWS] for i in range(0, owned.size, _ROWS)):
            yield "pixels", pixels[rows]
            yield "maps", np.stack([sky[rows] for sky in maps], axis=1)
        yield from (("extra", own[i : i + _ROWS]) for i in range(0, own.size, _ROWS))

    attrs = {"format": f"toast_messenger {kind}", "format_version": version}
    write = partial(_write, attrs, about, (len(maps), system.shape[1]))
    write_on_root(path, pieces(), write, system.comm)


def _write(
    attrs: dict[str, Any],
    about: dict[str, Any],
    row: tuple[int, int],
    path: Path,
    pieces: Iterator[tuple[str, np.ndarray]],
) -> None:
    with new_hdf5(path) as file:
        file.attrs.update(attrs)
        text = np.frombuffer(json.dumps(about).encode(), np.uint8)
        file.create_dataset("about", data=text, fletcher32=True)
        for name, shape, dtype in [
            ("pixels", (), "<i8"),
            ("maps", row, "<f8"),
            ("extra", (), "<f8"),
        ]:
            sizes = {"maxshape": (None, *shape), "chunks": (512, *shape)}
            file.create_dataset(name, (0, *shape), dtype, fletcher32=True, **sizes)
        for name, values in pieces:
            file[name].resize(len(file[name]) + len(values), axis=0)
            file[name][-len(values) :] = values


@contextmanager
def open_table(path: Path, kind: str, version: int) -> Iterator[tuple[dict[str, Any], Any]]:
    """Yields the description and the open file. Any fault in it becomes one clear error."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            if str(file.attrs.get("format")) != f"toast_messenger {kind}":
                raise ValueError(
                    f"{str(path)!r} is not a toast_messenger {kind} file. Check the path."
                )
            if (found := file.attrs["format_version"]) > version:
                raise ValueError(
                    f"{str(path)!r} has {kind} format {found}, and this release reads up to "
                    f"{version}. Upgrade toast_messenger."
                )
            yield json.loads(file["about"][:].tobytes()), file
    except FileNotFoundError:
        raise FileNotFoundError(f"There is no {kind} file {str(path)!r}. Check the path.") from None
    except (OSError, KeyError, RuntimeError, json.JSONDecodeError) as error:
        raise OSError(
            f"{str(path)!r} is truncated, damaged or no {kind} file ({error}). Make it again."
        ) from None


def read_maps(file: Any, system: System) -> np.ndarray:
    """(map, pixel, Stokes) at this rank's hit pixels; zero where the file has none."""
    pixels = system.survey.index.pixels
    order = np.argsort(pixels)
    ordered = np.append(pixels[order], -1)
    maps = np.zeros((file["maps"].shape[1], *system.shape))
    for start in range(0, len(file["pixels"]), _ROWS):
        stored = file["pixels"][start : start + _ROWS]
        place = np.searchsorted(ordered[:-1], stored)
        if (mine := ordered[place] == stored).any():
            values = file["maps"][start : start + _ROWS][mine]
            maps[:, order[place[mine]]] = values.transpose(1, 0, 2)
    return maps
