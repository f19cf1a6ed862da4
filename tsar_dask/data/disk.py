"""Writing a file on disk, whole or not at all."""

import errno
import os
import re
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PARTIAL = ".partial"
LOCK_SECONDS = 60
OPEN_FILE = re.compile(r"/dev/(stdout$|stderr$|fd/)|/proc/")


def replace(target: Path, content: bytes, like: os.stat_result | None = None) -> None:
    with _staged(target, content, like) as partial:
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


def redirect(target: Path, content: bytes) -> None:
    """Write as the shell's `>` does: through links, into pipes and devices, and keeping a file's mode and owner."""
    if is_stream(target):
        with target.open("wb") as stream:
            stream.write(content)
        return
    found = None
    with suppress(FileNotFoundError):
        found = target.stat()
        os.close(os.open(target, os.O_WRONLY))  # a rename would not ask whether the file may be written
    replace(target.resolve(), content, found)


def is_stream(path: Path) -> bool:
    """Tell a pipe, a device, or a name for a file that is open already."""
    with suppress(OSError):
        mode = path.stat().st_mode
        return not stat.S_ISDIR(mode) and (not stat.S_ISREG(mode) or bool(OPEN_FILE.match(str(path))))
    return False


@contextmanager
def _staged(target: Path, content: bytes, like: os.stat_result | None = None) -> Iterator[Path]:
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            if like:
                _take_after(partial, like)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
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
