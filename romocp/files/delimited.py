"""Text tables with a header: finding the header and the separator, and splitting the rows."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from romocp.errors import InputError
from romocp.files.numerals import is_number

_SEPARATORS = "\t;,| "  # the likeliest first; a space stands for any run of blanks
_SEARCHED_LINES = 200
_COMMENT = re.compile(r"#(?!#+$|[A-Z/0]+[!?]|N/?[AV]\b)")  # not a spreadsheet's ####, #DIV/0! or #N/A


@dataclass(frozen=True)
class TextTable:
    names: list[str]
    columns: list[list[str]]
    lines: list[int]
    """The line number of each row."""
    separator: str


def parse_table(text: str, expected: Sequence[str], place: str) -> TextTable:
    """Split `text` into columns. The `expected` names, of columns of numbers, help to find the header."""
    lines = text.split("\n")
    wanted = {name.casefold() for name in expected}
    start, separator, names = _header(lines, wanted, place)
    width = len(names)
    numeric = [n for n, name in enumerate(names) if name.casefold() in wanted]
    # Only text at the end of a row may be left out, and only where separators keep the others in place.
    least = width if separator == " " or not numeric else numeric[-1] + 1
    cells: list[str] = []
    numbers = []
    for number, row in split_rows(lines[start + 1 :], separator, place, start + 2):
        if not row or (row[0][:1] in "# \t\xa0" and _is_filler(row, width, 0 in numeric)):
            continue
        if len(row) != width:
            if len(row) < least or "".join(row[width:]).strip():
                raise InputError(
                    f"{place}, line {number}: {len(row)} values, but the header on line {start + 1} has "
                    f"{width} names. Give one value for each name, and put quotes around a value that "
                    "holds the separator."
                )
            row = (row + [""] * width)[:width]
        cells += row
        numbers.append(number)
    return TextTable(names, [cells[n::width] for n in range(width)], numbers, separator)


def split_rows(lines: list[str], separator: str, place: str, first: int) -> Iterator[tuple[int, list[str]]]:
    """The line number, counted from `first`, and the fields of each row."""
    padded = re.compile(rf'" +(?={re.escape(separator)}|$)')
    if separator == " ":
        lines = [line.replace("\t", " ").replace("\xa0", " ").strip() for line in lines]
    # Within quotes a line end is part of the text.
    feed = (padded.sub('"', line) + "\n" if '"' in line else line + "\n" for line in lines)
    reader = csv.reader(feed, delimiter=separator, skipinitialspace=True, strict=True)
    number = first
    try:
        for row in reader:
            yield number, row
            number = first + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{place}, line {number}: the row cannot be split ({error}). Close each quotation, and double "
            "any quote inside it."
        ) from None


def _is_filler(row: list[str], width: int, starts_with_number: bool) -> bool:
    if _COMMENT.match(row[0]):  # unless it is a label such as #7
        return starts_with_number or (len(row) != width and (row[0][1:2] in " " or len(row) == 1))
    return not "".join(row).strip()


def _fields(line: str, separator: str) -> list[str]:
    try:
        fields = [field.strip() for _, row in split_rows([line], separator, "", 1) for field in row]
    except InputError:  # a quotation that goes on in the next line
        fields = [field.strip() for field in line.split(separator)]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _header(lines: list[str], wanted: set[str], place: str) -> tuple[int, str, list[str]]:
    """The line, separator and names of the header.

    A title may mention the wanted names too, so the best header is one with numbers below them.
    """
    filled = (n for n, line in enumerate(lines) if line.strip(_SEPARATORS + '"\xa0'))
    searched = [n for _, n in zip(range(_SEARCHED_LINES), filled, strict=False)]
    candidates = []
    for order, n in enumerate(searched):
        line = lines[n].lstrip("#% ") if lines[n].lstrip()[:1] in "#%" else lines[n]
        below = next((lines[m] for m in searched[order + 1 :] if not _COMMENT.match(lines[m])), "")
        # A lone name gets a separator that leaves decimal commas whole.
        separators = [separator for separator in _SEPARATORS if separator in line.strip(" ")] or ["\t"]
        if "\t" in separators:
            separators = list(dict.fromkeys([*separators, " "]))
        for separator in separators:
            names, row = _fields(line, separator), _fields(below, separator)
            if all(is_number(name) or not name for name in names):
                continue
            found = [k for k, name in enumerate(names) if name.casefold() in wanted]
            if found:
                fits = len(row) <= len(names) and all(k < len(row) and is_number(row[k]) for k in found)
            else:
                fits = len(row) == len(names) and any(map(is_number, row)) and not any(map(is_number, names))
            if found or fits:
                candidates.append(
                    ((bool(found), fits, len(found), len(row) == len(names)), n, separator, names)
                )
        if any(rank[0] and rank[1] for rank, *_ in candidates) and all(map(is_number, _words(lines[n]))):
            break
    if not candidates:
        names_wanted = f" ({', '.join(sorted(wanted)[:20])})" if wanted else ""
        raise InputError(
            f"{place}: no header was found. Put the columns' names{names_wanted} above the rows."
        )
    best = max(candidates, key=lambda candidate: candidate[0])[2:]
    return next(candidate[1:] for candidate in candidates if candidate[2:] == best)  # if repeated, the first


def _words(line: str) -> list[str]:
    return re.findall(r'[^\s;,|"]+', line)
