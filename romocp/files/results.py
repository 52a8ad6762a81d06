"""Result tables as CSV, JSON or HDF5. A table arrives in chunks of rows, each with the same columns."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import IO

import numpy as np
import orjson

from romocp.arrays import Array
from romocp.errors import InputError
from romocp.files.atomic import replacing, require_writable
from romocp.files.hdf5 import new_hdf5

Chunks = Iterable[Mapping[str, Array]]

_ROWS_AT_ONCE = 4096
_FORMULA = re.compile(r"[\t\r]|\s*+(?![+-][\d.,]++(?:[eE][+-]?\d++)?\Z)[=+\-@＝＋－＠]")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def write_csv(stream: IO[str], chunks: Chunks) -> None:
    """Floats are written with the fewest digits that give them back exactly.

    Text that a spreadsheet would run as a formula gets an apostrophe in front.
    """
    for number, piece in enumerate(_pieces(chunks)):
        if number == 0:
            stream.write(",".join(map(_csv_text, piece)) + "\n")
        parts: list[list[str]] = []
        for kind, group in groupby(piece.values(), key=lambda column: column.dtype.kind):
            columns = list(group)
            parts += [_float_rows(columns)] if kind == "f" else map(_csv_column, columns)
        if parts and parts[0]:
            stream.write("\n".join(map(",".join, zip(*parts, strict=True))) + "\n")


def write_json(stream: IO[str], chunks: Chunks) -> None:
    """A list with an object for each row. A value that is not finite is null."""
    separator = "[\n"
    for piece in _pieces(chunks):
        names = list(map(_text, piece))
        columns = [c.tolist() if c.dtype.kind in "biuf" else list(map(_text, c)) for c in piece.values()]
        rows = [orjson.dumps(dict(zip(names, row, strict=True))) for row in zip(*columns, strict=True)]
        if rows:
            stream.write(separator + b",\n".join(rows).decode())
            separator = ",\n"
    stream.write("[\n]\n" if separator == "[\n" else "\n]\n")


def write_table(path: Path | str, chunks: Chunks) -> None:
    """Write the format that the suffix names. A failure leaves any old file as it was."""
    write = _writer(path)
    with replacing(path) as temporary:
        write(temporary, chunks)


def require_table_path(path: Path | str) -> None:
    """Refuse, before any long work, a path that `write_table` could not write."""
    _writer(path)
    require_writable(path)


def _writer(path: Path | str) -> Callable[[Path, Chunks], None]:
    writers = {".csv": _write_csv_file, ".json": _write_json_file, ".h5": _write_hdf5, ".hdf5": _write_hdf5}
    suffix = Path(path).suffix.lower()
    if suffix not in writers:
        raise InputError(f"{path}: the suffix names no table format. Use one of {', '.join(writers)}.")
    return writers[suffix]


def _pieces(chunks: Chunks, rows: int = _ROWS_AT_ONCE) -> Iterator[dict[str, Array]]:
    """At most `rows` rows at a time, in the first chunk's column order. An empty chunk gives one piece."""
    names = None
    for chunk in chunks:
        names = list(chunk) if names is None else names
        columns = {name: np.asarray(chunk[name]) for name in names}
        for start in range(0, max([1, *map(len, columns.values())]), rows):
            yield {name: column[start : start + rows] for name, column in columns.items()}


def _float_rows(columns: list[Array]) -> list[str]:
    """Neighbouring float columns, joined. orjson formats them over ten times as fast as `repr`."""
    block = np.ascontiguousarray(np.column_stack(columns), dtype=float)
    if not len(block):
        return []
    text = orjson.dumps(block, option=orjson.OPT_SERIALIZE_NUMPY)[2:-2].decode()
    special = block[~np.isfinite(block)].tolist()
    if special:  # JSON has null for them all
        text = text.replace("null", "%r") % tuple(special)
    return text.split("],[")


def _csv_column(column: Array) -> list[str]:
    if column.dtype.kind == "b":
        return ["true" if value else "false" for value in column.tolist()]
    return list(map(str if column.dtype.kind in "iu" else _csv_text, column.tolist()))


def _csv_text(value: object) -> str:
    text = _text(value)
    if _FORMULA.match(text):
        text = "'" + text
    if ";" in text:  # where semicolons separate, a spreadsheet starts a cell here in spite of the quotes
        text = re.sub(r';(?=[\s"]*+(?:[=@]|[+-][^;]*?[(|]))', ";'", text)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _text(value: object) -> str:
    text = str(value).replace("\0", "")
    return text if text.isascii() else text.encode(errors="replace").decode()  # lone surrogates


def _write_csv_file(path: Path, chunks: Chunks) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        write_csv(stream, chunks)


def _write_json_file(path: Path, chunks: Chunks) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        write_json(stream, chunks)


def _write_hdf5(path: Path, chunks: Chunks) -> None:
    """A dataset for each column, in order."""
    import h5py

    with new_hdf5(path) as file:
        for piece in _pieces(chunks, 16 * _ROWS_AT_ONCE):
            for name, column in piece.items():
                key = _text(name).replace("%", "%25").replace("/", "%2F")
                key = {"": "%", ".": "%2E"}.get(key, key)
                if column.dtype.kind not in "biuf":
                    column = np.array(list(map(_text, column)), dtype=h5py.string_dtype())
                if key not in file:
                    file.create_dataset(key, (0,), column.dtype, maxshape=(None,), chunks=(_ROWS_AT_ONCE,))
                dataset = file[key]
                dataset.resize((len(dataset) + len(column),))
                dataset[len(dataset) - len(column) :] = column
