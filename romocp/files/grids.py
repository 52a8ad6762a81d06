"""Cell values on a regular grid, from text, CSV, NumPy and Eclipse files."""

import math
import re
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from romocp import limits
from romocp.arrays import Array
from romocp.errors import InputError, suggest
from romocp.files.delimited import split_rows
from romocp.files.eclipse import is_keyword_file, read_keyword
from romocp.files.numerals import is_number, parse_numbers
from romocp.files.tables import table_from_text
from romocp.files.text import excerpt, read_text, require_file

Shape = tuple[int, ...]
Rows = list[tuple[int, list[str]]]

_WORD = re.compile(r'[^\s;,"]+')


def read_grid(
    path: Path | str,
    shape: Sequence[int] | None,
    keyword: str | None = None,
    layer: int | None = None,
    flip: str | None = None,
    place: str = "",
) -> Array:
    """The values of a file that lists them x fastest, indexed [ix, iy(, iz)].

    `keyword` picks an Eclipse keyword or a named column. `layer`, from 1, picks a z layer. `flip` holds the
    letters of the result's axes to reverse. `place`, such as "[fields] perm", starts the messages.
    """
    try:
        size = None if shape is None else _checked_shape(shape)
        if Path(path).suffix.lower() == ".npy":
            values = _from_npy(path, size, keyword)
        else:
            values = _from_text(read_text(path), size, keyword, str(path))
        return np.array(_flipped(_layer(values, layer), flip or ""), order="C")
    except InputError as error:
        if not place:
            raise
        raise InputError(f"{place}: {error}") from error


def _checked_shape(shape: Sequence[int]) -> Shape:
    if len(shape) not in (2, 3) or not all(isinstance(n, int | np.integer) and n >= 1 for n in shape):
        raise InputError("shape must be [nx, ny] or [nx, ny, nz], in whole numbers from 1.")
    size = tuple(map(int, shape))
    limits.require_within(math.prod(size), limits.FIELD_VALUES, "shape", "Use a coarser field.")
    return size


def _layer(values: Array, layer: int | None) -> Array:
    if layer is None:
        return values
    if values.ndim != 3:
        raise InputError("layer needs a 3D field. Give shape = [nx, ny, nz], or leave layer out.")
    if not 1 <= layer <= values.shape[2]:
        raise InputError(f"there is no layer {layer}. Choose one from 1 to {values.shape[2]}.")
    return values[:, :, layer - 1]


def _flipped(values: Array, flip: str) -> Array:
    axes, letters = "xyz"[: values.ndim], re.sub(r"[\s,]", "", flip.lower())
    if not set(letters) <= set(axes) or len(set(letters)) < len(letters):
        raise InputError(f"flip = {excerpt(flip)} does not fit the field. Use each of '{axes}' at most once.")
    return np.flip(values, tuple(map(axes.index, letters)))


def _squeezed(shape: Shape) -> Shape:
    return tuple(n for n in shape if n != 1)


def _require_count(count: int, shape: Shape, place: str) -> None:
    needed = math.prod(shape)
    if count != needed:
        layers = len(shape) == 2 and count > needed and count % needed == 0
        remedy = (
            f"For layers, give shape = {[*shape, count // needed]} and layer." if layers else "Check shape."
        )
        raise InputError(
            f"{place} holds {count:,} values, but shape {list(shape)} needs {needed:,}. {remedy}"
        )


def _from_npy(path: Path | str, shape: Shape | None, keyword: str | None) -> Array:
    require_file(path)
    if keyword is not None:
        raise InputError(f"{path} holds one array without a name. Leave keyword out.")
    try:
        stored = np.lib.format.open_memmap(path, mode="r")  # never unpickles, and reads no values yet
    except Exception as error:  # the header is parsed as Python, which fails in many ways
        raise InputError(
            f"{path} is damaged or holds Python objects. Save an array of numbers with numpy.save."
        ) from error
    if stored.dtype.kind not in "biuf":
        raise InputError(f"{path} holds values of type {stored.dtype}. Save real numbers.")
    if shape is None:
        if stored.ndim not in (2, 3) or not stored.size:
            raise InputError(f"{path} holds an array of shape {stored.shape}. Give shape = [nx, ny(, nz)].")
        shape = _checked_shape(stored.shape[::-1])
    _require_count(stored.size, shape, str(path))
    if len(_squeezed(stored.shape)) > 1 and _squeezed(stored.shape) != _squeezed(shape[::-1]):
        raise InputError(
            f"{path} holds an array of shape {stored.shape}, but shape {list(shape)} needs {shape[::-1]}, "
            "with x last. If the array is indexed [ix, iy], save its transpose (array.T)."
        )
    values = np.array(stored, dtype=float).reshape(shape[::-1]).T
    if not np.isfinite(values).all():
        index = np.argwhere(~np.isfinite(values.T))[0].tolist()
        raise InputError(f"{path}: the value at {index} is not finite. Give a finite number for every cell.")
    return values


def _from_text(text: str, shape: Shape | None, keyword: str | None, place: str) -> Array:
    semicolons = False
    if is_keyword_file(text):
        block, stated = read_keyword(text, keyword, Path(place))
        if (
            shape
            and stated
            and math.prod(shape) == math.prod(stated)
            and _squeezed(shape) != _squeezed(stated)
        ):
            raise InputError(f"{place} states a grid of {list(stated)}, not {list(shape)}. Correct shape.")
        rows, place = block.rows, f"{block.file}, {block.name}"
        shape = shape or (stated and _checked_shape(stated))
    elif keyword is not None:
        return _named_column(text, shape, keyword, place)
    else:
        title, rows, semicolons = _plain_rows(text, shape, place)
        shape = _table_shape(title, rows, shape, place)
    if not shape:
        raise InputError(f"{place}: the file does not tell the grid's size. Give shape = [nx, ny(, nz)].")
    return _values(rows, shape, place, semicolons).reshape(shape[::-1]).T


def _named_column(text: str, shape: Shape | None, keyword: str, place: str) -> Array:
    try:
        table = table_from_text(text, [keyword], place)
    except InputError as error:
        raise InputError(
            f"{error} (keyword needs a table with that column, or Eclipse values closed by '/'.)"
        ) from None
    if keyword not in table:
        raise InputError(f"{place} has no column {excerpt(keyword)}. {suggest(keyword, table)}")
    if shape is None:
        raise InputError(f"{place}: a column does not tell the grid's size. Give shape = [nx, ny(, nz)].")
    _require_count(len(table[keyword]), shape, place)
    return table[keyword].reshape(shape[::-1]).T


def _plain_rows(text: str, shape: Shape | None, place: str) -> tuple[list[str], Rows, bool]:
    """The words of the last title line, the rows below it, and whether semicolons separate them."""
    if "#" in text or "%" in text or "--" in text:
        text = re.sub(r"(?m)(?:^[ \t]*(?:%|--)|(?:^|[ \t])(?:#(?![A-Z/0]+[!?]|N/?[AV]\b)|-- )).*", "", text)
    lines = text.split("\n")
    start, title = _title(lines)
    lines = lines[start:]
    body = "\n".join(lines)
    separator = _separator(body, shape, place)
    if separator == " " and '"' not in body:
        return title, [(n, row) for n, line in enumerate(lines, start + 1) if (row := line.split())], False
    rows, margin = [], len(body)  # empty columns at the left
    for number, row in split_rows(lines, separator, place, start + 1):
        filled = [n for n, word in enumerate(row) if word.strip()]
        if filled:
            rows.append((number, row[: filled[-1] + 1]))
            margin = min(margin, filled[0])
    return title, [(number, row[margin:]) for number, row in rows], separator == ";"


def _title(lines: list[str]) -> tuple[int, list[str]]:
    """The number of lines above the values, and the words of the last of them."""
    title: list[str] = []
    for start, line in enumerate(lines):
        words = _WORD.findall(line)
        others = [word for word in words if not is_number(word)]
        prose = any(re.match(r"[^\W\d]|.*?[^\W\d]{2}", word[:50]) for word in others)
        if not prose and (len(others) < len(words) or re.search(r"\d", line)):
            return start, title
        below = _WORD.findall("".join(lines[start + 1 : start + 2]))
        if 0 < 2 * len(others) <= len(words) == len(below) and all(map(is_number, below)):
            return start, title  # a row with a bad value, to be refused by its line
        title = words or title
    return len(lines), title


def _separator(body: str, shape: Shape | None, place: str) -> str:
    if ";" in body:
        return ";"
    if "," not in body or re.search(r'[\d"][ \t]++[-+.\d"]', body):
        return " "
    if re.search(r'(?m)"|\.|,[^\d]|,$|^\s?,|,[^,\n]*+,', body):
        return ","
    # Every line looks like 1,5: one number with a decimal comma, or two whole numbers.
    if shape is None:
        raise InputError(f"{place}: its commas may mark decimals or separate values. Give shape = [nx, ny].")
    return "," if shape[0] == 2 and 2 * body.count(",") == math.prod(shape) else " "


def _table_shape(title: list[str], rows: Rows, shape: Shape | None, place: str) -> Shape | None:
    """The given shape, checked against the layout of the lines; or else the shape of that layout."""
    if not rows:
        raise InputError(f"{place} holds no rows of numbers. Give the values alone, below any title.")
    width = len(rows[0][1])
    odd = next(((number, len(row)) for number, row in rows if len(row) != width), None)
    if shape:
        if not odd and _squeezed(shape) == (len(rows), width) and len(rows) != width:
            raise InputError(
                f"{place} has {len(rows)} lines of {width} values, but a line runs along x, and shape is "
                f"{list(shape)}. Transpose the table, or swap the numbers in shape. If the values are x "
                "fastest as they stand, write one a line."
            )
        return shape
    if odd:
        raise InputError(
            f"{place}, line {odd[0]}: {odd[1]} values, but line {rows[0][0]} has {width}. Complete the line, "
            "or give shape = [nx, ny(, nz)]."
        )
    # Column names or numbers suggest a list of records, and repeat counts hide the width.
    labelled = len(title) == width or (width > 2 and rows[0][1] == [str(n) for n in range(width)])
    if labelled or 1 in (width, len(rows)) or any("*" in word for _, row in rows for word in row):
        return None
    return _checked_shape((width, len(rows)))


def _values(rows: Rows, shape: Shape, place: str, semicolons: bool) -> Array:
    """The numbers in `rows`, where 3*0.5 stands for three values."""
    words = list(chain.from_iterable(row for _, row in rows))

    def where(position: int) -> str:
        ends = np.cumsum([len(row) for _, row in rows])
        return f"{place}, line {rows[int(np.searchsorted(ends, position, side='right'))][0]}"

    counts = np.ones(len(words), dtype=np.int64)
    for position in [n for n, word in enumerate(words) if "*" in word]:
        repeat = re.fullmatch(r"0*+([1-9][0-9]*+)\*(.+)", words[position].strip())
        if not repeat:
            raise InputError(
                f"{where(position)}: {excerpt(words[position])} is no repeat. Write count*value: 3*0.5."
            )
        count, words[position] = int(repeat[1][:20]), repeat[2]
        if count > limits.FIELD_VALUES:
            limits.require_within(
                count, limits.FIELD_VALUES, f"{where(position)}: repeat count", "Correct it."
            )
        counts[position] = count
    values = parse_numbers(words, where, semicolons)
    _require_count(int(counts.sum()), shape, place)
    return np.repeat(values, counts)
