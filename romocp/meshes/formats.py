"""Calling meshio so that it neither prints, nor exits, nor hangs."""

import io
import tempfile
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import meshio

from romocp.errors import InputError
from romocp.files.text import read_bytes, require_file
from romocp.meshes.gmsh import GmshFile, split_gmsh


def load(path: Path) -> tuple[Any, GmshFile | None]:
    """The `meshio.Mesh` in a file. A damaged file raises whatever its reader happens to raise."""
    require_file(path)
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
    return _quietly(path, meshio.extension_to_filetypes[suffixes[0]][0]), None


def _quietly(path: Path, name: str) -> Any:
    printed = io.StringIO()
    with redirect_stdout(printed), redirect_stderr(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return meshio.read(path, name)
        except SystemExit:  # how meshio reports a file that is not in the format
            raise ValueError(printed.getvalue().strip() or "it is not in that format") from None
