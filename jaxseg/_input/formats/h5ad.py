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
    framed = (x in group and {"_index", "df:index"} & set(group[x].attrs) for x in ("obs", "var"))
    return all(framed) and (name is None or bool({name, f"layers/{name}"} & set(_parts(group))))


def _parts(group: Any) -> list[str]:
    """Return the names of X, the layers, and the sparse members of obsm."""
    inner = [f"{kind}/{name}" for kind in ("layers", "obsm") for name in group.get(kind) or ()]
    matrices = [x for x in ("X", *inner) if x in group and getattr(group[x], "ndim", 2) == 2]
    return [x for x in matrices if x[:4] != "obsm" or "shape" in group[x].attrs]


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
        if "df:index" in axis.attrs:  # encoding 0.3 numbers its columns, and the index is one
            names = _column(axis["columns"]).tolist()
            columns = {name: _column(axis[f"column_{i}"]).tolist() for i, name in enumerate(names)}
            index = columns.pop(names[int(np.ravel(axis.attrs["df:index"])[0])])
            return pandas.DataFrame(columns, index)
        columns = {name: _column(axis[name]).tolist() for name in axis.attrs["column-order"]}
        return pandas.DataFrame(columns, _column(axis[axis.attrs["_index"]]).tolist())

    name = labelled.chosen_part(path, options, _parts(group))
    x = group[name]
    with contents.parsing(path, "an AnnData file"):
        obs = frame(group["obs"])
        var = frame(group["var"])
        if not hasattr(x, "shape"):
            limits.require_memory(32 * x["data"].size, f"reading {path}", "save X as a dense array")
            kind = {"csr_matrix": sparse.csr_array, "csc_matrix": sparse.csc_array}
            parts = tuple(x[part][:] for part in ("data", "indices", "indptr"))
            x = kind[x.attrs["encoding-type"]](parts, shape=tuple(x.attrs["shape"]))
            x.check_format()
    return labelled.from_anndata(x, obs, None if name[:4] == "obsm" else var, options, x.dtype)
