"""Operators that write maps and their report."""

import tempfile
import time
from pathlib import Path
from typing import Any

from toast.traits import Bool, Int, Unicode

from ... import ranks
from ...io.files import atomically, file_name, require_writable
from ...io.map_files import write_map
from .strict import StrictOperator

PRODUCTS = ("map", "binmap", "hits", "cov", "rcond")
_OPTIONAL = ("invcov", "noiseweighted_map")


class WritingOperator(StrictOperator):
    output_dir = Unicode(".", allow_none=True, help="Folder for the products; None writes nothing")
    write_map = Bool(True, help="Write the maximum-likelihood map")
    write_binmap = Bool(True, help="Write the binned map")
    write_hits = Bool(True, help="Write the hit counts")
    write_cov = Bool(True, help="Write the white-noise covariance")
    write_rcond = Bool(True, help="Write the inverse condition numbers")
    write_invcov = Bool(False, help="Make and write the inverse white-noise covariance")
    write_noiseweighted_map = Bool(False, help="Make and write the map times that inverse")
    write_report = Bool(True, help="Write the report as JSON")
    write_hdf5 = Bool(False, help="Write HDF5 rather than FITS")
    write_hdf5_serial = Bool(False, help="Write HDF5 from one rank even if h5py is parallel")
    write_float64 = Bool(False, help="Write double precision")
    mc_index = Int(None, allow_none=True, help="A realisation's number, added to the file names")

    def _extra_products(self) -> set[str]:
        return {suffix for suffix in _OPTIONAL if getattr(self, f"write_{suffix}")}

    def _product_keys(self, name: str) -> list[str]:
        return [f"{name}_{end}" for end in (*PRODUCTS, *sorted(self._extra_products()), "report")]

    def _written(self) -> list[str]:
        wanted = [end for end in (*PRODUCTS, *_OPTIONAL, "report") if getattr(self, f"write_{end}")]
        if getattr(self, "noise_estimator", None) is not None and self.write_map:
            wanted.append("bright")
        return [] if self.output_dir is None else wanted

    def _check_output(self, comm: ranks.Comm, checkpoints: bool) -> None:
        if checkpoints and self.output_dir is None:
            raise ValueError(f"{self.name!r}: checkpoint_interval needs an output_dir.")
        if checkpoints or self._written():
            require_writable(self.output_dir, "output_dir", comm)

    def _path(self, name: str, ending: str, folder: str | None = None) -> Path:
        index = "" if self.mc_index is None else f"_{self.mc_index:05d}"
        return Path(folder or self.output_dir, f"{file_name(name)}{index}_{ending}")

    def _write(self, data: Any, name: str) -> None:
        """If the folder fails, the products go to a temporary one before the error is raised."""
        try:
            self._write_into(data, name, None)
        except (OSError, RuntimeError) as error:
            comm, rescued = data.comm.comm_world, ""
            try:
                with ranks.together(comm):
                    folder = tempfile.mkdtemp(prefix="maps_") if ranks.rank(comm) == 0 else ""
                folder = ranks.everyone(comm, folder)[0]
                self._write_into(data, name, folder)
                rescued = f", and were written to {folder!r} instead"
            except (OSError, RuntimeError):
                pass
            raise OSError(
                f"Writing {name!r} to output_dir {self.output_dir!r} failed: {error}. "
                f"The products are in data['{name}_map'] and so on{rescued}."
            ) from error

    def _write_into(self, data: Any, name: str, folder: str | None) -> None:
        comm, report, began = data.comm.comm_world, data[f"{name}_report"], time.perf_counter()
        header = {
            "OPERATOR": ("toast_messenger", "Generating code"),
            "MAPNAME": (name.encode("unicode_escape").decode("ascii"), ""),
            "CONVERGE": (report.converged, "The solver reached its tolerance"),
            "SUBPIXEL": (report.subpixel, "The model of the sky within a pixel"),
        }
        for suffix in self._written():
            if suffix != "report":
                path = self._path(name, f"{suffix}.{'h5' if self.write_hdf5 else 'fits'}", folder)
                sky = data[f"{name}_{suffix}"]
                write_map(sky, path, header, self.write_float64, self.write_hdf5_serial)
        report.timings["writing"] = time.perf_counter() - began
        with ranks.together(comm):
            if "report" in self._written() and ranks.rank(comm) == 0:
                with atomically(self._path(name, "report.json", folder)) as path:
                    path.write_text(report.to_json() + "\n")
