"""Writing a file so that it is either whole or untouched."""

import errno
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from romocp.errors import InputError

_REMEDIES = {
    errno.ENOSPC: "Free some space, or write to another disk.",
    errno.EACCES: "Choose a place where you may write, and close any program that holds the file open.",
    errno.EISDIR: "Give the name of a file.",
}


@contextmanager
def replacing(path: Path | str) -> Iterator[Path]:
    """Yield an empty temporary file beside `path`, with its suffix, which replaces `path` on success.

    A link is followed, and a file that is replaced keeps its permissions.
    """
    with _naming(path):
        target = _target(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary = _create(target.parent, target)
        try:
            yield temporary
            with temporary.open("rb+") as stream:
                os.fsync(stream.fileno())
            with suppress(OSError):  # no old file, or a file system without permissions
                temporary.chmod(stat.S_IMODE(target.stat().st_mode))
            os.replace(temporary, target)
        finally:
            with suppress(OSError):
                temporary.unlink()


def require_writable(path: Path | str) -> None:
    """Refuse, before any long work, a path that `replacing` could not write. Leaves nothing behind."""
    with _naming(path):
        target = _target(path)
        _create(next(folder for folder in target.parents if folder.exists()), target).unlink()


def write_text(path: Path | str, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace", newline="\n")


def _target(path: Path | str) -> Path:
    if "\0" in str(path):
        raise OSError(errno.EINVAL, "the name holds a null character")
    target = Path(os.path.realpath(path))
    with suppress(FileNotFoundError):
        mode = target.stat().st_mode
        if stat.S_ISDIR(mode):
            raise OSError(errno.EISDIR, "it is a folder")
        if not stat.S_ISREG(mode):  # renaming would destroy a device or a pipe
            raise OSError(errno.EINVAL, "it is not an ordinary file")
        if not os.access(target, os.W_OK):
            raise OSError(errno.EACCES, "it is read-only")
    return target


def _create(folder: Path, target: Path) -> Path:
    # Not tempfile, whose files only their owner can read.
    temporary = folder / f".{target.stem[:40]}.{secrets.token_hex(4)}.partial{target.suffix}"
    temporary.touch(exist_ok=False)
    return temporary


@contextmanager
def _naming(path: Path | str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or str(error)
        if error.errno and len(cause) > 60:  # HDF5 gives a paragraph
            cause = os.strerror(error.errno)
        remedy = _REMEDIES.get(error.errno or 0, "Choose another path.")
        raise InputError(f"Cannot write {path}: {cause[:1].lower()}{cause[1:]}. {remedy}") from error
