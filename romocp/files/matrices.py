"""Real matrices from Matrix Market, MATLAB and NumPy files. The contents tell the format, not the suffix."""

import bz2
import gzip
import io
import math
import re
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat, mminfo, mmread, whosmat

from romocp import limits
from romocp.arrays import Sparse
from romocp.errors import InputError, suggest
from romocp.files.text import excerpt, read_bytes

_UNPACKED_BYTES = 4_000_000_000
_PART = 1 << 24
_BANNER = re.compile(rb"\s*%+\s*matrixmarket\s+matrix\s+(\w+)\s+(\w+)\s+([\w-]+)", re.IGNORECASE)
_NOT_NUMERIC = re.compile(rb"\S*[^\d\s.eE+-]\S*")


def read_matrix(path: Path, name: str | None = None, usual: str = "") -> Sparse:
    """A vector becomes one column. Without a `name`, it is the file's only matrix, or the `usual` one."""
    data = read_bytes(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _checked(_parsed(data, path.suffix.lower(), name, usual))
    except InputError as fault:
        raise InputError(f"{path}: {fault}") from None
    except Exception as fault:  # whatever damaged contents make a library raise
        raise InputError(
            f"{path}: the file is damaged ({excerpt(str(fault), 120)}). Export it again."
        ) from None


def _parsed(data: bytes, suffix: str, name: str | None, usual: str) -> Any:
    if data.startswith((b"\x1f\x8b", b"BZh")):
        data = _unpacked(data)
    data = data.removeprefix(b"\xef\xbb\xbf")
    if banner := _BANNER.match(data):
        _refuse_name(name)
        return _matrix_market(data[banner.end() :], *(word.decode().lower() for word in banner.groups()))
    if data.startswith(b"\x93NUMPY"):
        _refuse_name(name)
        return _npy(data)
    if data.startswith(b"PK"):
        return _npz(zipfile.ZipFile(io.BytesIO(data)), name, usual)
    if data[512:516] == b"\x89HDF":
        return _matlab_hdf5(data, name, usual)
    if data.startswith(b"MATLAB") or (suffix == ".mat" and b"\0" in data[:20] and b"HDF" not in data[:4]):
        return _matlab(data, name, usual)
    raise InputError(
        "this is not a matrix file. Give Matrix Market (it starts with %%MatrixMarket), MATLAB, .npz or .npy."
    )


def _unpacked(data: bytes) -> bytes:
    parts = []
    with (bz2 if data.startswith(b"BZh") else gzip).open(io.BytesIO(data)) as stream:
        while part := stream.read(_PART):
            parts.append(part)
            if len(parts) * _PART > _UNPACKED_BYTES:
                raise InputError("it unpacks to more than 4 GB. Use a smaller matrix.")
    return b"".join(parts)


def _matrix_market(rest: bytes, layout: str, field: str, symmetry: str) -> Any:
    """SciPy's parser stops at the first strange character of a number, so those are looked for first."""
    if field in ("complex", "pattern"):
        raise InputError(f"its entries are of the kind '{field}'. Export the matrix with real values.")
    body = re.sub(rb"%[^\n]*", b"", rest).translate(bytes.maketrans(b"dD\r", b"ee\n")).replace(b"+", b"")
    if body.translate(None, b"0123456789.eE- \t\n") and (strange := _NOT_NUMERIC.search(body)):
        raise InputError(
            f"{excerpt(strange[0].decode(errors='replace'))} is not a finite number. Correct it."
        )
    stored = "general" if layout == "coordinate" else symmetry
    text = f"%%MatrixMarket matrix {layout} real {stored}\n".encode() + body.strip() + b"\n"
    rows, columns, entries = mminfo(io.BytesIO(text))[:3]
    _require_size((rows, columns), entries)
    if entries > len(text) or (not rows * columns):
        raise InputError(
            f"its header promises {entries:,} entries, but the file is cut short. Copy it again."
        )
    matrix = mmread(io.BytesIO(text))
    if stored == symmetry:
        return matrix
    sign = {"symmetric": 1, "hermitian": 1, "skew-symmetric": -1}[symmetry]
    lower, upper = sparse.tril(matrix, -1), sparse.triu(matrix, 1)
    if lower.nnz and upper.nnz and not (lower - sign * upper.T).count_nonzero():
        return matrix
    if lower.multiply(upper.T).count_nonzero():
        raise InputError(f"its header says {symmetry}, but its two triangles differ. Write general there.")
    return matrix + sign * (lower + upper).T


def _npy(data: bytes) -> Any:
    stream, formats = io.BytesIO(data), np.lib.format
    first = formats.read_magic(stream) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise InputError("it holds Python objects. Save each sparse matrix with scipy.sparse.save_npz.")
    if math.prod(shape) * dtype.itemsize > len(data):
        raise InputError("the file is cut short. Copy it again.")
    return np.load(io.BytesIO(data), allow_pickle=False)


def _npz(archive: zipfile.ZipFile, name: str | None, usual: str) -> Any:
    members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
    unpacked = sum(member.file_size for member in members.values())
    limits.require_within(unpacked, _UNPACKED_BYTES, "its unpacked bytes", "Use a smaller matrix.")
    if not {"format", "shape", "data"} <= members.keys():
        return _npy(archive.read(members[_chosen(list(members), name, usual)]))
    _require_size(_npy(archive.read(members["shape"])).tolist(), 0)
    assert archive.fp is not None
    archive.fp.seek(0)
    return sparse.load_npz(archive.fp)


def _matlab(data: bytes, name: str | None, usual: str) -> Any:
    found = {key: (shape, kind) for key, shape, kind in whosmat(io.BytesIO(data))}
    outer, *inner = (name or _chosen(list(found), None, usual)).split(".")
    shape, kind = found[_chosen(list(found), outer, usual)]
    _require_size(shape, 0 if kind == "sparse" else math.prod(shape))
    value = loadmat(io.BytesIO(data), variable_names=[outer], spmatrix=False)[outer]
    while value.dtype.names and value.size == 1:
        value = value.item()[value.dtype.names.index(_chosen(value.dtype.names, _next(inner), usual))]
    _refuse_name(_next(inner))
    return value


def _matlab_hdf5(data: bytes, name: str | None, usual: str) -> Any:
    """Version 7.3. Arrays are stored transposed, and sparse matrices as groups."""
    import h5py

    def member(group: Any, key: str) -> Any:
        if not isinstance(group.get(key, getlink=True), h5py.HardLink):
            raise InputError(f"'{key}' is missing, or links to another place. Save the matrix itself.")
        return group[key]

    def array(dataset: Any) -> Any:
        if dataset.is_virtual or dataset.external or dataset.attrs.get("MATLAB_empty"):
            raise InputError(f"'{dataset.name}' is empty, or stored in another file. Save the matrix itself.")
        _require_size((), dataset.size)
        return dataset[()]

    with h5py.File(io.BytesIO(data), "r") as node:
        parts = name.split(".") if name else []
        while isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs:
            node = member(node, _chosen([key for key in node if key[0] != "#"], _next(parts), usual))
        _refuse_name(_next(parts))
        if isinstance(node, h5py.Dataset):
            return array(node).T.astype(str) if node.attrs.get("MATLAB_class") == b"char" else array(node).T
        starts = array(member(node, "jc")).ravel().astype(np.int64)
        shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
        _require_size(shape, 0)
        if "data" not in node:
            return sparse.csc_array(shape)
        values, rows = (array(member(node, key)).ravel() for key in ("data", "ir"))
        _require_real(values)
        return sparse.csc_array((values, rows.astype(np.int64), starts), shape=shape)


def _checked(matrix: Any) -> Sparse:
    _require_real(matrix)
    if matrix.ndim > 2 or not math.prod(matrix.shape):
        raise InputError(f"it holds an array of the shape {matrix.shape}. Give a matrix.")
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    matrix = sparse.csr_array((matrix if matrix.ndim == 2 else matrix.reshape((-1, 1))).astype(float))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise InputError("it has entries that are not finite. Correct them.")
    return matrix


def _require_real(matrix: Any) -> None:
    if matrix.dtype.kind not in "biuf":
        found = (
            "complex" if matrix.dtype.kind == "c" or matrix.dtype.names == ("real", "imag") else "not numbers"
        )
        raise InputError(f"its entries are {found}. Give a matrix of real numbers or integers.")


def _require_size(shape: Sequence[int], entries: int) -> None:
    limits.require_within(max(shape, default=0), limits.CELLS, "its rows or columns", "Check the file.")
    limits.require_within(entries, limits.FIELD_VALUES, "its entries", "Store the matrix as a sparse one.")


def _chosen(names: Sequence[str], name: str | None, usual: str) -> str:
    if name is None and len(names) == 1:
        return names[0]
    if (wanted := name or usual) not in names:
        remedy = "" if name else ' Name one, as in { file = "...", name = "..." }.'
        raise InputError(f"it has no matrix '{wanted}'. {suggest(wanted, names)}{remedy}")
    return wanted


def _next(parts: list[str]) -> str | None:
    return parts.pop(0) if parts else None


def _refuse_name(name: str | None) -> None:
    if name is not None:
        raise InputError(f"this is one matrix, with nothing called '{name}' in it. Remove that name.")
