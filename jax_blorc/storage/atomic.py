"""Write a file so that it holds either its old content or all of the new, whatever happens."""

import contextlib
import os
import re
import secrets
import stat
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl


class OutputError(ValueError):
    """An output cannot or may not be written. The message is one line, meant for the user."""


def check_writable(path: str | os.PathLike[str], *, force: bool) -> None:
    """Raise `OutputError` now if writing `path` later would fail, or replace a file without `force`."""
    try:
        target = _follow_links(path)
        if target.is_dir():
            raise OutputError(f"{path} is a folder; give the name of a file to write")
        if target.exists() and not target.is_file():
            raise OutputError(f"{path} is not a regular file; choose another output")
        if target.exists() and not force:
            raise OutputError(f"{path} already exists; pass --force to replace it")
        if not target.parent.is_dir():
            raise OutputError(f"cannot write {path}: there is no folder {target.parent}; create it first")
        # Permission bits miss read-only mounts and ACLs, so do what the real write will do.
        with _temporary_beside(target):
            pass
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror}; choose another output") from error


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str], *, force: bool = True, source: Path | None = None) -> Iterator[BinaryIO]:
    """Yield a binary file that becomes `path` when the block ends, and vanishes if the block raises.

    A new file gets the usual permissions under the umask. A replaced file keeps its own. Neither
    gets any that the `source` of its data lacks. Without `force`, nothing is replaced, not even a file that appears
    while the block runs.
    """
    target = _follow_links(path)
    if target.exists() and not target.is_file():
        raise OutputError(f"{path} is not a regular file; choose another output")
    with _temporary_beside(target) as (temporary, file):
        mode = stat.S_IMODE((target if target.exists() else temporary).stat().st_mode)
        if source is not None:
            mode &= _permitted_by(source, temporary)
        _set_mode(temporary, mode | stat.S_IRUSR | stat.S_IWUSR)
        yield file
        _set_mode(temporary, mode)
        file.flush()
        os.fsync(file.fileno())
        if sys.platform == "win32":  # It cannot rename an open file.
            file.close()
        try:
            (os.replace if force else _rename_unless_taken)(temporary, target)
        except FileExistsError:
            raise OutputError(f"{path} was written by another run meanwhile; pass --force to replace it") from None
    _sync_folder(target.parent)


def _permitted_by(source: Path, new: Path) -> int:
    """The widest permissions that let nobody at `new` who cannot get at `source`."""
    if os.name != "posix":  # The bits would only say that it is read-only.
        return 0o777
    status = source.stat()
    mode = stat.S_IMODE(status.st_mode) | stat.S_IRUSR
    # The members of another group count as anyone.
    return mode if status.st_gid == new.stat().st_gid else mode & (0o707 | (mode & 0o007) << 3)


def _set_mode(path: Path, mode: int) -> None:
    with contextlib.suppress(OSError):  # Some file systems (FAT, network shares) have no permissions.
        path.chmod(mode)


def _follow_links(path: str | os.PathLike[str]) -> Path:
    # Renaming onto a symbolic link would replace the link rather than the file it points to.
    return Path(os.path.realpath(path))


def _rename_unless_taken(temporary: Path, target: Path) -> None:
    try:
        os.link(temporary, target)  # Unlike a rename, this fails if the name is taken.
    except OSError:  # If it is, so does the next line. If not, the file system has no links.
        target.touch(exist_ok=False)
        os.replace(temporary, target)


@contextlib.contextmanager
def _temporary_beside(target: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """A new file, locked while it is in use, so that a later run can tell what a killed one left behind.

    It lies in the same folder, since a rename is atomic only within a file system, and is hidden, so that
    it is not taken for data.
    """
    prefix = f".{target.name[:40]}."
    _remove_leftovers(target.parent, re.compile(re.escape(prefix) + r"[0-9a-f]{12}\.tmp"))
    while True:
        temporary = target.with_name(f"{prefix}{secrets.token_hex(6)}.tmp")
        try:
            with open(temporary, "xb") as file:
                with contextlib.suppress(OSError):  # Where files cannot be locked, none is taken for a leftover.
                    _lock(file, wait=True)
                if temporary.exists():  # Another run may have removed it just before the lock.
                    yield temporary, file
                    return
        finally:
            with contextlib.suppress(OSError):
                temporary.unlink()


def _remove_leftovers(folder: Path, pattern: re.Pattern[str]) -> None:
    with contextlib.suppress(OSError):
        for name in filter(pattern.fullmatch, os.listdir(folder)):
            with contextlib.suppress(OSError), open(folder / name, "r+b") as file:
                _lock(file, wait=False)
                if sys.platform == "win32":  # It needs no lock, since it removes no file that is open.
                    file.close()
                os.unlink(folder / name)


def _lock(file: BinaryIO, *, wait: bool) -> None:
    if sys.platform != "win32":
        fcntl.flock(file, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)


def _sync_folder(folder: Path) -> None:
    # Makes the rename survive a power cut. Windows cannot open a folder, and needs no such step.
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
