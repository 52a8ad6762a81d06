"""Results as named columns."""

import os
from pathlib import Path
from typing import Any

from romocp.arrays import Array


class Table(dict[str, Array]):
    """A dict with one array for each column, and a row for each sample."""

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame`. romocp does not install pandas."""
        import pandas

        return pandas.DataFrame(dict(self))

    def write(self, path: str | os.PathLike[str]) -> None:
        """As CSV, JSON or HDF5, by the path's suffix."""
        from romocp.files.results import write_table

        write_table(Path(path), [self])

    def __repr__(self) -> str:
        return f"Table({len(next(iter(self.values()), ())):,} rows: {', '.join(self)})"
