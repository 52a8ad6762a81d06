"""The parts of an Abaqus file that meshio mishandles: comments, and some element sets."""

import re
from pathlib import Path

import numpy as np

from romocp.arrays import Indices
from romocp.errors import InputError

_SECTION = re.compile(r"(?m)^\*(\w[\w ]*+)(.*)((?:\n(?!\*\w).*)*+)")


def without_comments(text: str) -> str:
    """meshio ends a list of nodes or cells at the first comment in it."""
    return re.sub(r"(?m)^\*\*.*\n?", "", text)


def element_sets(text: str, sizes: list[int], path: Path) -> dict[str, list[Indices]] | None:
    """The members of each set within each block of cells; None if the blocks are in an included file."""
    sections = [(name.strip().upper(), options, body) for name, options, body in _SECTION.findall(text)]
    kinds = [kind for kind, _, _ in sections]
    if kinds.count("NODE") > 1:  # meshio would keep the last list alone
        raise InputError(f"{path} has several *NODE sections. Export one part, without parts and assemblies.")
    if kinds.count("ELEMENT") != len(sizes):
        return None
    blocks: list[Indices] = []
    sets: dict[str, list[Indices]] = {}
    spellings: dict[str, str] = {}  # Abaqus ignores letter case
    for kind, options, body in sections:
        words = body.replace(",", " ").split() if kind in ("ELEMENT", "ELSET") else []
        if kind == "ELEMENT":
            blocks.append(np.array(words[:: len(words) // max(sizes[len(blocks)], 1) or 1], dtype=int))
            members = [blocks[-1]]
        elif kind != "ELSET":
            continue
        elif "GENERATE" in options.upper():
            first, last, step = [*map(int, words), 1][:3]
            members = [ids[(first <= ids) & (ids <= last) & ((ids - first) % step == 0)] for ids in blocks]
        else:
            members = [np.array([word for word in words if word.isdigit()], dtype=int)]
            members += [ids for word in words if not word.isdigit() for ids in sets[spellings[word.upper()]]]
        if name := re.search(r'(?i)\bELSET\s*=\s*"?([^,"]*[^,"\s])', options):
            known = sets.setdefault(spellings.setdefault(name[1].upper(), name[1]), [])
            known[:] = [np.unique(np.concatenate([np.zeros(0, dtype=int), *known, *members]))]
    return {
        name: [np.flatnonzero(np.isin(ids, chosen)) for ids in blocks] for name, (chosen,) in sets.items()
    }
