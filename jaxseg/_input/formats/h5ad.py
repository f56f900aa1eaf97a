"""AnnData's layout in an HDF5 or Zarr group. A dense X stays on disk."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxseg._input import sources
from jaxseg._input.formats import contents
from jaxseg._input.options import ReadOptions
from jaxseg._runtime import limits


def holds(group: Any, name: Any) -> bool:
    """Say whether a group is AnnData, and the array that is wanted lies on its two axes."""
    on_axes = name is None or str(name).split("/")[0] in ("X", "layers")
    return on_axes and all(
        axis in group and "_index" in group[axis].attrs for axis in ("obs", "var")
    )


def _column(node: Any) -> np.ndarray:
    if hasattr(node, "shape"):
        if "categories" in node.attrs:  # before AnnData 0.8
            return np.append(_column(node.file[node.attrs["categories"]]), [None])[node[:]]
        return (node.asstr() if hasattr(node, "asstr") and node.dtype.kind in "OS" else node)[:]
    if "codes" in node:  # a missing value is -1
        return np.append(_column(node["categories"]).astype(object), [None])[node["codes"][:]]
    return np.where(node["mask"][:], np.array(None), _column(node["values"]).astype(object))


def read(group: Any, path: Path, options: ReadOptions) -> sources.Source:
    pandas = contents.library("pandas", path)
    from scipy import sparse

    from jaxseg._input.formats import labelled

    def frame(axis: Any) -> Any:
        columns = {name: _column(axis[name]).tolist() for name in axis.attrs["column-order"]}
        return pandas.DataFrame(columns, _column(axis[axis.attrs["_index"]]).tolist())

    layers = [f"layers/{name}" for name in group.get("layers") or ()]
    likely = ["X"] if "X" in group else layers
    x = group[contents.chosen(path, options.sheet, sorted({*likely, *layers}), likely)]
    with contents.parsing(path, "an AnnData file"):
        obs, var = frame(group["obs"]), frame(group["var"])
        if not hasattr(x, "shape"):
            limits.require_memory(32 * x["data"].size, f"reading {path}", "save X as a dense array")
            kind = {"csr_matrix": sparse.csr_array, "csc_matrix": sparse.csc_array}
            parts = tuple(x[part][:] for part in ("data", "indices", "indptr"))
            x = kind[x.attrs["encoding-type"]](parts, shape=(len(obs), len(var)))
            x.check_format()
    return labelled.from_anndata(x, obs, var, options, x.dtype)
