"""The parts of a Gmsh file that meshio mishandles.

meshio keeps one physical group for each entity and one dimension for each name, and it fails on a file
in which only some entities have a group ("save all"). So these two small sections are read here, and
meshio gets the file without them.
"""

import re
import struct
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from romocp.errors import InputError
from romocp.files.text import decoded

Tag = tuple[int, int]
"""A dimension and a number: Gmsh counts each dimension by itself."""


@dataclass(frozen=True)
class GmshFile:
    rest: bytes
    """The file for meshio."""
    names: dict[Tag, str]
    """Of the physical groups."""
    entities: dict[Tag, list[int]]
    """The entities of each physical group. Empty for format 2, in which each cell names its group."""


def split_gmsh(data: bytes, path: Path) -> GmshFile | None:
    """None if `data` is not Gmsh's. A damaged file raises what its parsing raises."""
    if b"$MeshFormat" not in data[:65536].replace(b"\0", b""):
        return None
    binary = re.search(rb"\$MeshFormat\s+\S+\s+1\s", data[:65536]) is not None
    if not binary:
        data = re.sub(r"(?m)^[ \t]+|\n(?=\n)", "", decoded(data, path)).encode()
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+\S+\s+(\d)", data)
    if header is None or b"$EndElements" not in data:
        raise ValueError("it ends before its list of elements does")
    if b"$PartitionedEntities" in data:
        raise InputError(f"{path} is a partitioned mesh. In Gmsh, unpartition it and save it again.")
    version = float(header[1])
    if version == 4:  # Gmsh 4.0 writes "4", which meshio takes for 4.1
        data = data[: header.start(1)] + b"4.0" + data[header.end(1) :]
    names, data = _cut(data, b"PhysicalNames")
    entities, data = _cut(data, b"Entities")
    _, data = _cut(data, b"Periodic")
    read = _binary_reader(entities, int(header[2])) if binary else _text_reader(entities)
    lines = re.findall(r'(?m)^ *(\d)[ \t]+(\d+)[ \t]+"?(.*?)"?[ \t]*$', decoded(names, path))
    return GmshFile(
        data,
        {(int(dimension), int(number)): name for dimension, number, name in lines},
        _physical_entities(read, version) if entities else {},
    )


def _cut(data: bytes, section: bytes) -> tuple[bytes, bytes]:
    """A section's contents, and the file without that section."""
    start = re.search(rb"\$" + section + rb"[ \t\r]*\n", data)
    if start is None:
        return b"", data
    end = data.index(b"$End" + section, start.end())
    return data[start.end() : end], data[: start.start()] + data[end + len(section) + 4 :].lstrip()


def _physical_entities(read: Callable[[str], float], version: float) -> dict[Tag, list[int]]:
    groups = defaultdict(list)
    for dimension, count in enumerate([int(read("size")) for _ in range(4)]):
        for _ in range(count):
            entity = int(read("int"))
            for _ in range(3 if dimension == 0 and version > 4 else 6):  # the bounding box
                read("double")
            for _ in range(int(read("size"))):
                groups[dimension, abs(int(read("int")))].append(entity)  # the sign is an orientation
            for _ in range(int(read("size")) if dimension else 0):  # the bounding entities
                read("int")
    return dict(groups)


def _text_reader(section: bytes) -> Callable[[str], float]:
    words = section.split()[::-1]
    return lambda kind: float(words.pop())


def _binary_reader(section: bytes, size_bytes: int) -> Callable[[str], float]:
    codes = {"int": "=i", "double": "=d", "size": "=Q" if size_bytes == 8 else "=I"}
    offset = 0

    def read(kind: str) -> float:
        nonlocal offset
        (value,) = struct.unpack_from(codes[kind], section, offset)
        offset += struct.calcsize(codes[kind])
        return value

    return read
