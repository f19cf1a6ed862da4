"""Writing a file on disk, whole or not at all."""

import errno
import os
import re
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

PARTIAL = ".partial"
LOCK_SECONDS = 60
OPEN_FILE = re.compile(r"/dev/(stdout$|stderr$|fd/)|/proc/")


def replace(target: Path, content: bytes, like: os.stat_result | None = None, folder: Path | None = None) -> None:
    with _staged(target, content, like, folder) as partial:
        partial.replace(target)


def create(target: Path, content: bytes) -> bool:
    """Write a file unless one is there; of several who try at once, one alone is told True."""
    with _staged(target, content) as partial:
        try:
            os.link(partial, target)
        except FileExistsError:
            return False
        except OSError:  # no hard links, as on SMB shares, FAT and mounted buckets
            with locked(target.with_name(".lock"), LOCK_SECONDS):
                if target.exists():
                    return False
                partial.replace(target)
    return True


@contextmanager
def locked(file: Path, seconds: float) -> Iterator[None]:
    """Hold a lock that the system frees after a kill, or raise TimeoutError."""
    from filelock import FileLock

    try:
        (lock := FileLock(file)).acquire(timeout=seconds)
    except NotImplementedError:
        raise OSError(errno.ENOSYS, "Files cannot be locked here") from None
    try:
        yield
    finally:
        lock.release()


def redirect(target: Path, content: bytes, is_part: bool = False) -> None:
    """Write as the shell's `>` does: through links, into pipes and devices, and keeping a file's mode and owner."""
    if is_stream(target):
        with target.open("wb") as stream:
            stream.write(content)
        return
    found = None
    with suppress(FileNotFoundError):
        found = target.stat()
        os.close(os.open(target, os.O_WRONLY))  # a rename would not ask whether the file may be written
    target = target.resolve()
    _remove_abandoned(target.parent)
    # Polars reads every file in a folder, so a part is staged beside its folder, unless that is a mount or shut in.
    if is_part and not os.path.ismount(target.parent):
        _remove_abandoned(outside := target.parent.parent)
        try:
            replace(target, content, found, outside)
            return
        except OSError as error:
            if error.errno not in (errno.EXDEV, errno.EACCES, errno.EROFS, errno.EPERM):
                raise
    replace(target, content, found)


def _remove_abandoned(folder: Path) -> None:
    """A writer holds a lock on its partial file before it writes. One that has content and no lock was killed."""
    for partial in folder.glob(f".{'[0-9a-f]' * 32}{PARTIAL}"):
        with suppress(OSError), partial.open("r+b") as file:
            if os.fstat(file.fileno()).st_size and _hold(file):
                partial.unlink()


def _hold(file: IO[bytes]) -> bool:
    """Lock a file for as long as it is open, where the system and the disk can."""
    with suppress(ImportError, OSError):
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


def is_stream(path: Path) -> bool:
    """Tell a pipe, a device, or a name for a file that is open already."""
    with suppress(OSError):
        mode = path.stat().st_mode
        return not stat.S_ISDIR(mode) and (not stat.S_ISREG(mode) or bool(OPEN_FILE.match(str(path))))
    return False


@contextmanager
def _staged(
    target: Path, content: bytes, like: os.stat_result | None = None, folder: Path | None = None
) -> Iterator[Path]:
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = (folder or target.parent) / f".{uuid.uuid4().hex}{PARTIAL}"
    try:
        with partial.open("wb") as file:
            is_held = _hold(file)
            if like:
                _take_after(partial, like)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
            if not is_held:  # Windows renames no open file
                file.close()
            yield partial
    finally:
        partial.unlink(missing_ok=True)


def _take_after(file: Path, other: os.stat_result) -> None:
    """Only root may give a file away, and some disks know no owners or modes."""
    for owner in (other.st_uid, -1) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(file, owner, other.st_gid)
    with suppress(OSError):
        file.chmod(stat.S_IMODE(other.st_mode))
