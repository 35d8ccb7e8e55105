"""Locks between processes that end with their holder, so that none needs removing by hand."""

import errno
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from bench.support import interrupt, progress

LEASE_SECONDS = 120.0
_POLL_SECONDS = 0.1
# What Lustre mounted without flock, NFS without its lock daemon, some FUSE mounts, and Cray's
# DVS (524) answer.
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524)
_MOUNTS = Path("/proc/self/mounts")
# Types and options of mounts whose flock succeeds, but holds within one node only.
_LOCAL_FLOCK = {"gpfs", "localflock", "nolock", "local_lock=all", "local_lock=flock"}


@contextmanager
def locked(path: Path, what: str) -> Iterator[None]:
    """The system's lock, or where other nodes would not see one, a lease that its holder renews."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = _lease(path) if has_local_flock(path.parent) else _system_lock(path)
    try:
        acquired = _try(lock)
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
        lock = _lease(path)
        acquired = _try(lock)
    if not acquired:
        progress.note(f"Waiting for another process that works on {what}.")
    while not acquired:
        interrupt.check()
        time.sleep(_POLL_SECONDS)
        acquired = _try(lock)
    try:
        yield
    finally:
        lock.release()


def is_locked(path: Path) -> bool:
    try:
        return time.time() - _lease_file(path).stat().st_mtime < LEASE_SECONDS
    except FileNotFoundError:
        if not path.exists():
            return False
    lock = _system_lock(path)
    try:
        if not _try(lock):
            return True
    except OSError as error:
        # Without write access there is no telling, and "lost" would be the worse guess.
        return error.errno not in (*_NO_FLOCK, errno.ENOENT)
    lock.release()
    return False


@lru_cache(maxsize=64)
def has_local_flock(folder: Path) -> bool:
    traits: list[str] = []
    with suppress(OSError):
        lines = _MOUNTS.read_text(errors="replace").splitlines()
        mounts = {Path(own[1].replace("\\040", " ")): own[2:4] for own in map(str.split, lines)}
        real = folder.resolve()
        traits = next((mounts[own] for own in (real, *real.parents) if own in mounts), [])
    return bool(_LOCAL_FLOCK & set(",".join(traits).split(",")))


def _lease(path: Path) -> BaseFileLock:
    return SoftFileLease(_lease_file(path), lease_duration=LEASE_SECONDS)


def _system_lock(path: Path) -> BaseFileLock:
    # filelock's own fallback would outlive a holder that dies on another node.
    return FileLock(path, fallback_to_soft=False)


def _lease_file(path: Path) -> Path:
    return path.with_name(f"{path.name}.lease")


def _try(lock: BaseFileLock) -> bool:
    try:
        lock.acquire(blocking=False)
    except Timeout:
        return False
    return True
