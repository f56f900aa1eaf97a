"""Arrays on disk: .npy, .npz, HDF5 and Zarr, and NetCDF's conventions for those."""

import contextlib
import dataclasses
import mmap
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxseg._input import sources
from jaxseg._input.formats import contents, h5ad
from jaxseg._input.options import FOR_TEXT, ReadOptions

_MATRIX = "a matrix of numbers"
_NETCDF = {"_FillValue", "scale_factor", "add_offset", "_Netcdf4Coordinates", "_ARRAY_DIMENSIONS"}


def kind_of(path: Path) -> str | None:
    if path.is_dir():
        is_zarr = any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))
        return "zarr" if is_zarr else None
    if not path.is_file():
        return None
    with path.open("rb") as file:
        head = file.read(1000)
        if head[:4] == b"PK\x03\x04":
            first_member = head[30:][: int.from_bytes(head[26:28], "little")]
            return "npz" if first_member.endswith(b".npy") else None
        for start in (0, *(512 << power for power in range(20))):  # a user block may come first
            file.seek(start)
            if file.read(8) == b"\x89HDF\r\n\x1a\n":
                return "hdf5"
    return {b"\x93NUM": "npy", b"CDF\x01": "netcdf", b"CDF\x02": "netcdf"}.get(head[:4])


def _release(array: np.memmap) -> None:
    """Hand mapped pages back to the page cache, so that they do not count against the process."""
    with contextlib.suppress(AttributeError):  # not on Windows
        array.base.madvise(mmap.MADV_DONTNEED)  # type: ignore[union-attr]


def _walk(group: Any, prefix: str = "", above: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Yield the arrays of an HDF5 or Zarr group. Links may dangle, or lead back up."""
    for key in group.keys():  # noqa: SIM118 - a Zarr group has keys but is no mapping
        node = group.get(key)
        if hasattr(node, "keys") and node not in above:
            yield from _walk(node, f"{prefix}{key}/", (*above, group))
        elif getattr(node, "shape", None):
            yield prefix + key, node


def _only_array(arrays: dict[str, Any], path: Path, options: ReadOptions) -> str:
    usable = {name: x for name, x in arrays.items() if x.dtype.kind in "biuf" and x.size > 1}
    likely = [name for name, x in usable.items() if x.ndim == 2] or list(usable)
    wanted = options.sheet and str(options.sheet).lstrip("/")
    return contents.chosen(path, wanted, list(arrays if wanted else usable), likely)


def _plain(array: Any, path: Path, options: ReadOptions, note: str = "") -> sources.Source:
    options.require_only({"layout", "sheet"}, f"the array in {path}")
    if array.ndim > 2:
        raise ValueError(
            f"the array in {path} has shape {array.shape}; save it as positions x panels"
        )
    release = (lambda: _release(array)) if isinstance(array, np.memmap) else None
    source = sources.from_array(array, options.layout == "columns", release)
    return dataclasses.replace(source, notes=(f"read the array {note!r}",) if note else ())


def _npz(path: Path, options: ReadOptions) -> sources.Source:
    with contents.parsing(path, _MATRIX), zipfile.ZipFile(path) as archive:
        size = sum(part.file_size for part in archive.infolist())
        arrays = {}
        contents.require_room(2 * size, f"unpacking {path}")
        for name in archive.namelist():
            with archive.open(name) as file:
                if b"'|O'" not in file.read(128)[10:].partition(b"}")[0]:  # never load a pickle
                    file.seek(0)
                    arrays[name.removesuffix(".npy")] = np.lib.format.read_array(file)
    if next(iter(arrays), None) == "header" and "gram" in arrays:
        raise ValueError(
            f"{path} is a saved Summary, which has no values or chromosomes; give the data"
        )
    if {"format", "shape", "data"} <= arrays.keys():
        raise ValueError(
            f"{path} is a sparse matrix; pass scipy.sparse.load_npz(path) in its place"
        )
    name = _only_array(arrays, path, options)
    return _plain(arrays[name], path, options, name)


def _is_described(array: Any) -> bool:
    dimensions = getattr(getattr(array, "metadata", None), "dimension_names", None)
    return bool(dimensions or _NETCDF & set(array.attrs))


def _netcdf(path: Path, options: ReadOptions, engine: str, **how: Any) -> sources.Source:
    from jaxseg._input.formats import labelled

    xarray = contents.library("xarray", path)
    contents.library(engine, path)
    how |= {"engine": engine, "cache": False, "decode_timedelta": False}
    with contents.parsing(path, "a NetCDF file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            dataset = xarray.open_dataset(path, **how)
        except (ValueError, OverflowError):  # a calendar of its own, so the times stay numbers
            dataset = xarray.open_dataset(path, decode_times=False, **how)
    return labelled.from_xarray(dataset, options, path)


def read(path: Path, kind: str, options: ReadOptions) -> sources.Source:
    """Open a store without reading its values, unless they are packed as one."""
    options.warn_of(FOR_TEXT if kind != "npy" else ("sheet",), f"the store {path}")
    if kind == "npz":
        return _npz(path, options)
    if kind == "netcdf":
        return _netcdf(path, options, "scipy")
    module = contents.library({"npy": "numpy", "hdf5": "h5py", "zarr": "zarr"}[kind], path)
    with contents.parsing(path, _MATRIX):
        if kind == "npy":
            store = np.load(path, mmap_mode="r", allow_pickle=False)
        else:
            store = (module.File if kind == "hdf5" else module.open)(str(path), mode="r")
    if hasattr(store, "shape"):
        return _plain(store, path, options)
    if h5ad.holds(store, options.sheet):
        return h5ad.read(store, path, options)
    with contents.parsing(path, _MATRIX):
        arrays = dict(_walk(store))
    is_netcdf = path.suffix.lower() in (".nc", ".nc4") or "_NCProperties" in store.attrs
    described = [name for name, x in arrays.items() if is_netcdf or _is_described(x)]
    wanted = options.sheet and str(options.sheet).lstrip("/")
    if not described or (wanted and wanted not in described):
        name = _only_array(arrays, path, options)
        return _plain(arrays[name], path, options, name)
    group, _, name = (wanted or max(described, key=lambda x: arrays[x].size)).rpartition("/")
    options = dataclasses.replace(options, sheet=name if wanted else None)
    if kind == "zarr":
        return _netcdf(path, options, "zarr", group=group or None)
    return _netcdf(path, options, "h5netcdf", group=group or None, phony_dims="sort")
