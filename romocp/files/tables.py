"""A user's table of parameter values."""

import json
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from romocp import limits
from romocp.arrays import Array
from romocp.errors import InputError
from romocp.files.delimited import parse_table
from romocp.files.numerals import parse_numbers
from romocp.files.text import excerpt, read_text, require_file


def read_table(path: Path | str, expected: Sequence[str]) -> dict[str, Array]:
    """The columns of a text, JSON or .npz table, in the file's order.

    Those that match `expected`, in any letter case, are floats under the expected spelling. The others are
    text as written, without the blanks around it. An expected column that the file lacks is left out.
    """
    suffix = Path(path).suffix.lower()
    if suffix == ".npz":
        return _from_npz(path, expected)
    text = read_text(path)
    if suffix == ".json":
        names, columns = _json_columns(text, path)
        return _typed(names, columns, expected, str(path), lambda row: f"row {row + 1}")
    return table_from_text(text, expected, str(path))


def table_from_text(text: str, expected: Sequence[str], place: str) -> dict[str, Array]:
    table = parse_table(text, expected, place)
    semicolons = table.separator == ";"
    return _typed(
        table.names, table.columns, expected, place, lambda row: f"line {table.lines[row]}", semicolons
    )


def _typed(
    names: list[str],
    columns: list[list[str]],
    expected: Sequence[str],
    place: str,
    row_name: Callable[[int], str],
    semicolons: bool = False,
) -> dict[str, Array]:
    keys = _keys(names, expected, place)
    rows = _common_length(keys, columns, place)
    numeric = [n for n, key in enumerate(keys) if key in expected]
    words: list[str] = []
    for n in numeric:  # all at once, as one column may settle the decimal mark of another
        words += columns[n]

    def where(position: int) -> str:
        return f"{place}, {row_name(position % rows)}, column {keys[numeric[position // rows]]}"

    values = iter(parse_numbers(words, where, semicolons).reshape(len(numeric), rows))
    table = {}
    for name, key, column in zip(names, keys, columns, strict=True):
        if key in expected:
            table[key] = next(values)
        elif name or any(map(str.strip, column)):
            table[key] = np.array(list(map(str.strip, column)), dtype=object)
    return table


def _keys(names: list[str], expected: Sequence[str], place: str) -> list[str]:
    """A distinct key for each column: its expected spelling, if it has one."""
    keys: dict[str, None] = {}
    written = set(names)
    unmatched = [name for name in expected if name not in written]
    repeats: Counter[str] = Counter()
    for number, name in enumerate(names, start=1):
        similar = [known for known in unmatched if known.casefold() == name.casefold()]
        matches = [name] if name in expected else similar
        if len(matches) > 1:
            raise InputError(
                f"{place}: column {excerpt(name)} may be {' or '.join(matches)}. Spell it exactly."
            )
        if matches and matches[0] in keys:
            raise InputError(f"{place}: two columns hold {matches[0]}. Remove or rename one.")
        key = stem = matches[0] if matches else name or f"column_{number}"
        while not matches and (key in keys or key in expected or (key != name and key in written)):
            repeats[stem] += 1
            key = f"{stem}_{repeats[stem] + 1}"
        keys[key] = None
    return list(keys)


def _common_length(keys: list[str], columns: Sequence[Any], place: str) -> int:
    if not columns:
        raise InputError(f"{place} holds no columns. Give a named column for each parameter.")
    for key, column in zip(keys, columns, strict=True):
        if len(column) != len(columns[0]):
            raise InputError(
                f"{place}: column {excerpt(key)} has {len(column)} values, but {excerpt(keys[0])} has "
                f"{len(columns[0])}. Give every column the same length."
            )
    return len(columns[0])


class _Pairs(list[tuple[str, Any]]):
    """A JSON object that keeps repeated keys."""


def _json_columns(text: str, path: Path | str) -> tuple[list[str], list[list[str]]]:
    """Every value as the text that the file holds."""
    try:
        document = json.loads(
            text, parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=_Pairs
        )
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Mend that line."
        ) from None
    except RecursionError:
        document = None
    shapes = InputError(
        f'{path} is not a table. Write columns, {{"a": [1, 2]}}, or rows, [{{"a": 1}}, {{"a": 2}}], '
        "with plain values and each name once."
    )
    if isinstance(document, _Pairs):
        pairs = [(name, values if type(values) is list else [values]) for name, values in document]
    elif isinstance(document, list) and all(isinstance(row, _Pairs) for row in document):
        rows = [dict(row) for row in document]
        names = dict.fromkeys(name for row in rows for name in row)
        if sum(map(len, rows)) != sum(map(len, document)):
            raise shapes
        limits.require_within(
            len(rows) * len(names), limits.FIELD_VALUES, f"{path}: values", "Split the table."
        )
        pairs = [(name, [row.get(name) for row in rows]) for name in names]
    else:
        raise shapes
    if any(isinstance(value, list) for _, values in pairs for value in values):
        raise shapes
    words: dict[Any, Any] = {None: "", True: "true", False: "false"}
    return [name.strip() for name, _ in pairs], [
        [str(words.get(v, v)) for v in values] for _, values in pairs
    ]


def _from_npz(path: Path | str, expected: Sequence[str]) -> dict[str, Array]:
    require_file(path)
    try:
        with open(path, "rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
            size = sum(entry.file_size for entry in archive.zip.infolist()) if archive.zip else 0
            limits.require_within(size, 8 * limits.FIELD_VALUES, f"{path}: bytes", "Split the table.")
            names = list(archive)
            columns = [np.atleast_1d(archive[name]) for name in names]
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy each have errors of their own
        raise InputError(
            f"{path} is damaged or holds Python objects. Save plain arrays: numpy.savez(file, name=values)."
        ) from error
    keys = _keys([name.strip() for name in names], expected, str(path))
    _common_length(keys, columns, str(path))
    table = {}
    for key, column in zip(keys, columns, strict=True):
        if column.ndim != 1 or column.dtype.kind not in ("iuf" if key in expected else "iufbUM"):
            raise InputError(
                f"{path}: {excerpt(key)} is not a column of real numbers. Save one 1D array a name."
            )
        table[key] = column.astype(float) if key in expected else column.astype(str).astype(object)
        if key in expected and not np.isfinite(table[key]).all():
            row = np.isfinite(table[key]).argmin() + 1
            raise InputError(
                f"{path}, row {row}, column {key}: the value is not finite. Give a finite number."
            )
    return table
