"""Eclipse keyword files: a name, its values, and a closing slash."""

import re
from dataclasses import dataclass, field

from romocp.errors import InputError, suggest

_SIZES = ("SPECGRID", "DIMENS")
_EDITS = {"ADD", "COPY", "EQUALS", "MULTIPLY", "OPERATE", "MAXVALUE", "MINVALUE"}
_EDITS |= {"ADDREG", "COPYREG", "COPYBOX", "EQUALREG", "MULTIREG", "OPERATER"}
_KEYWORD = re.compile(r"\s*(?!(?:nan|inf|infinity)\b)([A-Za-z][\w+-]*+)(?=\s|/|$)", re.IGNORECASE)


@dataclass
class Block:
    name: str
    line: int
    rows: list[tuple[int, list[str]]] = field(default_factory=list)
    """The line number and the words of each line."""
    closed: bool = False


def is_keyword_file(text: str) -> bool:
    """Whether a slash closes some values, unlike one in a date, a unit or a comment."""
    closing = re.compile(
        r"(?:^|\s|^\s*[A-Za-z]\w*\s)(?:[-+.\d][-+.,*\deEdD]*+)?/\s*$|^[-+.,*\deEdD\s]*+/(?!\d)"
    )
    lines = (_uncommented(line) for line in re.findall(r"(?m)^[^/\n]*+/.*", text)) if "/" in text else ()
    return any(closing.search(line) for line in lines)


def read_keyword(text: str, keyword: str | None, place: str) -> tuple[Block, tuple[int, ...] | None]:
    """The values of `keyword`, or of the only one, and the grid's size if the file states it."""
    blocks, edited = _blocks(text)
    names = list(dict.fromkeys(block.name for block in blocks if block.name not in _SIZES))
    if keyword is None and len(names) != 1:
        raise InputError(f"{place} holds {len(names)} keywords. Set keyword. {suggest('', names)}")
    name = names[0] if keyword is None else keyword.strip().upper()
    if name in edited:
        raise InputError(
            f"{place}, line {edited[name].line}: {edited[name].name} changes {name}, but is not applied. "
            "Export the final values, or remove that record and scale the field in an expression."
        )
    chosen = [block for block in blocks if block.name == name]
    if not chosen:
        hint = " INCLUDE is not followed: name the included file." if re.search("(?im)^INCLUDE", text) else ""
        raise InputError(f"{place} has no values for the keyword {name}. {suggest(name, names)}{hint}")
    if len(chosen) > 1:
        raise InputError(f"{place}: {name} is on lines {chosen[0].line} and {chosen[1].line}. Keep only one.")
    if not chosen[0].closed:
        raise InputError(
            f"{place}, line {chosen[0].rows[-1][0]}: the values of {name} stop without a closing '/'. "
            "Check that the file is whole and that the next line holds only numbers."
        )
    for block in blocks:
        counts = [word for _, row in block.rows for word in row][:3] if block.name in _SIZES else []
        if len(counts) == 3 and all(re.fullmatch("[1-9][0-9]{0,8}", count) for count in counts):
            return chosen[0], tuple(map(int, counts))
    return chosen[0], None


def _uncommented(line: str) -> str:
    return line.partition("--")[0].partition("#")[0]


def _blocks(text: str) -> tuple[list[Block], dict[str, Block]]:
    """The keywords that have values, and for each keyword that a later record edits, that edit."""
    blocks: list[Block] = []
    edited = {}
    current = None
    for number, line in enumerate(text.split("\n"), start=1):
        line, slash, _ = _uncommented(line).partition("/")  # the rest of the line is a comment
        if current and current.name in _EDITS:
            words = line.replace("'", " ").upper().split()
            edited.update(dict.fromkeys(words[current.name.startswith("COPY") :][:1], current))
            if slash and not words:
                current = None
            continue
        if keyword := _KEYWORD.match(line):
            current, line = Block(keyword[1].upper(), number), line[keyword.end() :]
            blocks.append(current)
        if current and (words := line.split()):
            current.rows.append((number, words))
        if current and slash:
            current.closed, current = True, None
    return [block for block in blocks if block.rows and not _is_text(block)], edited


def _is_text(block: Block) -> bool:
    return re.match(r"[-+.\d−]|(?i:nan|inf)", block.rows[0][1][0]) is None
