"""Calling meshio so that it neither prints, nor exits, nor hangs."""

import io
import re
import tempfile
import warnings
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import meshio

from romocp.errors import InputError
from romocp.files.text import read_bytes, read_text, require_file
from romocp.meshes.abaqus import element_sets, without_comments
from romocp.meshes.gmsh import GmshFile, split_gmsh

# These readers wait for ever at the end of a file that was cut short. True: the reader takes text.
_WAITING = {"ansys": False, "mdpa": False, "ply": False, "off": True, "tecplot": True}


class _EndingFile(io.FileIO):
    """A file that fails once its reader keeps asking for more at its end."""

    _empty_reads = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self._empty_reads = 0 if count else self._empty_reads + 1
        if self._empty_reads > 1000:
            raise EOFError("it ends too early")
        return count


def load(path: Path) -> tuple[Any, GmshFile | None]:
    """The `meshio.Mesh` in a file. A damaged file raises whatever its reader happens to raise."""
    require_file(path)
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path} is empty. Export the mesh again.")
    suffixes = [suffix for suffix in meshio.extension_to_filetypes if path.name.lower().endswith(suffix)]
    if not suffixes or suffixes == [".msh"]:
        gmsh = split_gmsh(read_bytes(path), path)
        if gmsh:
            with tempfile.TemporaryDirectory() as folder:  # meshio needs a real file
                copy = Path(folder) / "mesh.msh"
                copy.write_bytes(gmsh.rest)
                return _quietly(copy, "gmsh"), gmsh
    if not suffixes:
        raise InputError(
            f"{path}: the suffix names no mesh format. Use one that meshio reads, such as .msh, .vtu, .xdmf, "
            ".inp, .mesh or .med. A Gmsh script (.geo) must be meshed first: gmsh -2 or gmsh -3."
        )
    name = meshio.extension_to_filetypes[suffixes[0]][0]
    if name == "abaqus":
        return _load_abaqus(path), None
    _refuse_endless(path, name)
    with ExitStack() as files:
        source: Any = path
        if name in _WAITING:
            source = files.enter_context(io.BufferedReader(_EndingFile(path)))
            if _WAITING[name]:
                source = files.enter_context(io.TextIOWrapper(source, encoding="utf-8", errors="replace"))
        return _quietly(source, name), None


def _load_abaqus(path: Path) -> Any:
    text = without_comments(read_text(path))
    source = io.StringIO(text)
    source.name = str(path)  # meshio looks for included files beside it
    contents = _quietly(source, "abaqus")
    sets = element_sets(text, [len(block) for block in contents.cells], path)
    contents.cell_sets = contents.cell_sets if sets is None else sets
    return contents


def _refuse_endless(path: Path, name: str) -> None:
    """Two more readers never return from certain files, in ways that `_EndingFile` cannot stop."""
    if name == "tetgen":
        for part in (path.with_suffix(".node"), path.with_suffix(".ele")):
            if not re.search(rb"(?m)^[ \t]*\d", read_bytes(part)):
                raise ValueError(f"{part.name} holds no numbers")
    if name == "wkt":  # its pattern backtracks exponentially
        number = rb"[+-]?(?:\d++\.?\d*+|\.\d++)"
        point = rb"\s*+%b(?:\s++%b){2,3}+\s*+" % (number, number)
        triangle = rb"\s*+\(\s*+\(%b(?:,%b){3}\)\s*+\)\s*+,?" % (point, point)
        if not re.match(rb"\s*+TIN\s*+\((?:%b)*+\s*+\)" % triangle, read_bytes(path)):
            raise ValueError("it is not a whole TIN")


def _quietly(source: Any, name: str) -> Any:
    printed = io.StringIO()
    with redirect_stdout(printed), redirect_stderr(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return meshio.read(source, name)
        except KeyError as error:
            if re.fullmatch(r"'(wedge|pyramid)\d+'", str(error)):
                raise ValueError(f"meshio lacks cells of type {error}; use first-order cells") from None
            raise
        except SystemExit:  # how meshio reports a file that is not in the format
            raise ValueError(printed.getvalue().strip() or "it is not in that format") from None
