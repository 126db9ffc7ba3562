"""Outputs that appear whole or not at all."""

import contextlib
import errno
import os
import secrets
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path

StrPath = str | os.PathLike[str]

_FIXES = {
    errno.ENOSPC: "free some space or write to another disk",
    errno.EDQUOT: "free some space or write to another disk",
    errno.EFBIG: "write to a disk that takes larger files",
}


def write_error(path: StrPath, error: OSError) -> OSError:
    """`error` reworded to name the output, not the temporary file, and the fix."""
    code = error.errno or 0
    cause = os.strerror(code).lower() if code else " ".join(str(error).split())
    reworded = type(error)(f"cannot write {path}: {cause}; {_FIXES.get(code, 'choose another output path')}")
    reworded.errno = error.errno
    return reworded


def _create_beside(target: Path) -> Path:
    temporary = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(6)}.tmp{target.suffix}")
    temporary.touch(exist_ok=False)  # Unlike mkstemp, this gives the permissions of the user's umask.
    return temporary


def check_output(
    path: StrPath, *, inputs: Iterable[StrPath | None] = (), suffixes: Iterable[str] | None = None
) -> None:
    """Refuse an output path before any work is spent on it.

    Args:
        path: The file that will be written.
        inputs: Files that it must not replace, under any name or link. `None` entries are skipped.
        suffixes: The endings that are allowed, such as `(".npz", ".mat")`, in any letter case.

    Raises:
        ValueError: The suffix is wrong, or the path is one of the inputs.
        OSError: The path cannot be written.
    """
    target = Path(os.path.realpath(path))
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise IsADirectoryError(f"cannot write {path}: it is a folder; give the name of a file")
    if suffixes is not None:
        allowed = [suffix.lower() for suffix in suffixes]
        if Path(path).suffix.lower() not in allowed:
            raise ValueError(f"cannot write {path}: the name must end in {' or '.join(allowed)}")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {target.parent}; create it first")
    if target.exists():
        for source in inputs:
            if source is not None and os.path.exists(source) and os.path.samefile(source, target):
                raise ValueError(f"cannot write {path}: it is the input {source}; choose another output path")
        if not target.is_file():
            raise OSError(f"cannot write {path}: it is not a regular file; choose another output path")
        if not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
            raise PermissionError(f"cannot write {path}: it is read-only; choose another output path")
    try:
        _create_beside(target).unlink()
    except OSError as error:
        raise write_error(path, error) from error


@contextlib.contextmanager
def atomic_write(path: StrPath) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` when the block ends without an exception.

    The temporary file is in the same folder and has the same suffix. After any exception, Ctrl-C included,
    it is removed and an earlier file at `path` is untouched. A symbolic link is written through, and a
    replaced file keeps its permissions. If only the final rename fails, as it does on Windows while `path`
    is open elsewhere, the finished file is kept beside it, and the error names it.
    """
    target = Path(os.path.realpath(path))
    try:
        temporary = _create_beside(target.with_suffix(Path(path).suffix))
    except OSError as error:
        raise write_error(path, error) from error
    try:
        mode = stat.S_IMODE((target if target.is_file() else temporary).stat().st_mode)
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):  # FAT and some network disks have no permissions.
            temporary.chmod(mode)
    except BaseException as error:
        temporary.unlink(missing_ok=True)
        # An error about another file, or one that is already worded, is not ours to explain.
        if (
            isinstance(error, OSError)
            and error.strerror
            and str(error.filename or temporary) == str(temporary)
        ):
            raise write_error(path, error) from error
        raise
    _rename(temporary, target, path)


def _rename(temporary: Path, target: Path, path: StrPath) -> None:
    try:
        os.replace(temporary, target)
    except OSError as error:
        kept = target.with_name(temporary.name[1:].replace(".tmp.", ".").removesuffix(".tmp"))
        try:
            temporary.rename(kept)
        except OSError:
            kept = temporary
        raise type(error)(
            f"cannot replace {path}: {(error.strerror or str(error)).lower()}; the finished output is kept "
            f"as {kept}, so close any program that has the old one open, and rename it"
        ) from error
