"""Eclipse keyword files: a name, its values, and a closing slash."""

import re
from dataclasses import dataclass, field
from os.path import isfile, realpath
from pathlib import Path

from romocp.errors import InputError, notify, suggest
from romocp.files.text import excerpt, read_text

_SIZES = ("SPECGRID", "DIMENS")
_EDITS = {"ADD", "COPY", "EQUALS", "MULTIPLY", "OPERATE", "MAXVALUE", "MINVALUE"}
_EDITS |= {"ADDREG", "COPYREG", "COPYBOX", "EQUALREG", "MULTIREG", "OPERATER"}
_KEYWORD = re.compile(r"\s*(?!(?:nan|inf|infinity)\b)([A-Za-z][\w+-]*+)(?=\s|/|$)", re.IGNORECASE)
_INCLUDE = re.compile(r"""(?im)^[ \t]*+INCLUDE(?=\s)(?:\s|--.*+)*+(?:'([^'\n]*+)'|"([^"\n]*+)"|(\S++))""")


@dataclass
class Block:
    name: str
    file: Path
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


def read_keyword(text: str, keyword: str | None, path: Path) -> tuple[Block, tuple[int, ...] | None]:
    """The values of `keyword`, or of the only one, and the grid's size if the file states it."""
    blocks, edited, missing = _deck(text, path)
    names = list(dict.fromkeys(block.name for block in blocks if block.name not in _SIZES))
    gap = f" It includes {excerpt(missing[0], 80)}, which is missing: put it beside it." if missing else ""
    if keyword is None and len(names) != 1:
        raise InputError(f"{path} holds {len(names)} keywords. Set keyword. {suggest('', names)}{gap}")
    name = names[0] if keyword is None else keyword.strip().upper()
    if edit := edited.get(name):
        raise InputError(
            f"{edit.file}, line {edit.line}: {edit.name} changes {name}, but is not applied. "
            "Export the final values, or remove that record and scale the field in an expression."
        )
    chosen = [block for block in blocks if block.name == name]
    if not chosen:
        raise InputError(f"{path} has no values for the keyword {name}. {suggest(name, names)}{gap}")
    first, *others = chosen
    if others:
        second = f"line {others[0].line}" + (f" of {others[0].file}" if others[0].file != first.file else "")
        raise InputError(f"{first.file}: {name} is on line {first.line} and on {second}. Keep only one.")
    if not first.closed:
        raise InputError(
            f"{first.file}, line {first.rows[-1][0]}: the values of {name} stop without a closing '/'. "
            "Check that the file is whole and that the next line holds only numbers."
        )
    if missing:
        notify(f"{path} includes {excerpt(missing[0], 80)}, which is missing. {name} was read without it.")
    for block in blocks:
        counts = [word for _, row in block.rows for word in row][:3] if block.name in _SIZES else []
        if len(counts) == 3 and all(re.fullmatch("[1-9][0-9]{0,8}", count) for count in counts):
            return first, tuple(map(int, counts))
    return first, None


def _deck(text: str, path: Path) -> tuple[list[Block], dict[str, Block], list[str]]:
    """The `_blocks` of a file and of all that it includes, and the included files that are missing."""
    blocks: list[Block] = []
    edited: dict[str, Block] = {}
    files, seen, missing = [path], {realpath(path)}, []
    for file in files:
        own = text if file is path else read_text(file)
        for match in _INCLUDE.finditer(own):
            written = (match[1] or match[2] or match[3] or "").strip().replace("\\", "/").rstrip("/")
            found = next(filter(isfile, (path.parent / written, file.parent / written)), None)
            if found is None:
                missing.append(written)
            elif realpath(found) not in seen:
                seen.add(realpath(found))
                files.append(found)
        values, edits = _blocks(_INCLUDE.sub(lambda match: "END" + "\n" * match[0].count("\n"), own), file)
        blocks, edited = blocks + values, edits | edited
    return blocks, edited, missing


def _uncommented(line: str) -> str:
    return line.partition("--")[0].partition("#")[0]


def _blocks(text: str, file: Path) -> tuple[list[Block], dict[str, Block]]:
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
            current, line = Block(keyword[1].upper(), file, number), line[keyword.end() :]
            blocks.append(current)
        if current and (words := line.split()):
            current.rows.append((number, words))
        if current and slash:
            current.closed, current = True, None
    return [block for block in blocks if block.rows and not _is_text(block)], edited


def _is_text(block: Block) -> bool:
    return re.match(r"[-+.\d−]|(?i:nan|inf)", block.rows[0][1][0]) is None
