"""The bundled problem files."""

from pathlib import Path


def examples() -> dict[str, Path]:
    """By name. They lie in the installed package, or beside it in a checkout."""
    package = Path(__file__).parents[1]
    folder = package / "data" if (package / "data").is_dir() else package.parent / "data"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}
