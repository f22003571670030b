"""The lock that HDF5 takes on an archive, and how to tell that another program is using or has changed one."""

import errno
import fcntl
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...errors import InputError
from ..atomic import PathLike

POLL_SECONDS = 0.02
# HDF5 fails on a lock and does not wait, so none is kept for longer than this.
LONGEST_LOCK_SECONDS = 0.5
# Time for a program that has just opened the old file to ask for its lock, even on a busy machine.
STRAGGLER_SECONDS = 0.5
# The same, where the system cannot tell whether there is such a program.
BLIND_STRAGGLER_SECONDS = 0.05
# These refuse a lease for reasons of their own.
NETWORK_FILE_SYSTEMS = ("nfs", "cifs", "smb")


class InUse(InputError):
    """Another program holds the archive, or keeps changing it."""


def locked(path: PathLike) -> InUse:
    """The error for a file that another program holds."""
    return InUse(f"{path} is locked, as a program has it open; close it there, or work on a copy")


def tries(patience: float) -> Iterator[bool]:
    """Whether each try is the last within so many seconds, with a pause between them."""
    deadline = time.monotonic() + patience
    while True:
        yield time.monotonic() >= deadline
        time.sleep(POLL_SECONDS)


def fingerprint(path: PathLike) -> tuple[int, int, int, int] | None:
    """It ends with the time of the last change. Opening the file makes a network file system ask its server."""
    try:
        with open(path, "rb") as file:
            status = os.fstat(file.fileno())
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@contextmanager
def excluding_others(path: PathLike, patience: float) -> Iterator[int | None]:
    """Hold the lock, and give its descriptor; None if there is no such file.

    A program that has the archive open would go on with the old file after a swap, and lose what it writes.
    """
    for last_try in tries(patience):
        if not os.path.exists(path):
            yield None
            return
        with open(path, "rb") as probe:  # not every program takes locks
            has_writer = _is_open_elsewhere(probe.fileno(), fcntl.F_RDLCK)
        if not has_writer:
            with open(path, "r+b") as file:
                if try_lock(file.fileno()) and os.path.samestat(os.stat(path), os.fstat(file.fileno())):
                    yield file.fileno()
                    return
        if last_try:
            raise locked(path)


def wait_until_unused(path: PathLike, patience: float) -> tuple[int, int, int, int] | None:
    """The `fingerprint` at a moment when no program had the file open."""
    with excluding_others(path, patience):
        return fingerprint(path)


def is_only_user(descriptor: int) -> bool:
    """Take the lock again, and make sure that no program without locks has opened the file meanwhile."""
    return try_lock(descriptor) and not _is_open_elsewhere(descriptor, fcntl.F_WRLCK)


@contextmanager
def reading_unlocked_if_slow(path: PathLike, descriptor: int) -> Iterator[None]:
    """A long read lets a running job in, and is refused if the job has changed the file under it."""
    before, was_unlocked = os.fstat(descriptor), threading.Event()
    try:
        with unlocking_if_slow(descriptor) as was_unlocked:
            yield
    finally:
        after = os.fstat(descriptor)
        if was_unlocked.is_set() and (after.st_size, after.st_mtime_ns) != (before.st_size, before.st_mtime_ns):
            raise InUse(f"another program changed {path} while it was read; try again, or work on a copy")


@contextmanager
def unlocking_if_slow(descriptor: int) -> Iterator[threading.Event]:
    """Give up the lock if the block takes too long. The event tells whether it did."""
    was_unlocked = threading.Event()

    def unlock() -> None:
        was_unlocked.set()
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_UN)

    timer = threading.Timer(LONGEST_LOCK_SECONDS, unlock)
    timer.start()
    try:
        yield was_unlocked
    finally:
        timer.cancel()
        timer.join()


def turn_away_stragglers(descriptor: int) -> None:
    """Keep a file locked that has just been replaced, which hinders nobody who opens the new one.

    HDF5 opens a file first and locks it then. A program between the two steps must not get the old file.
    """
    for last_try in tries(STRAGGLER_SECONDS):
        is_open = _is_open_elsewhere(descriptor, fcntl.F_WRLCK)
        if is_open is None:
            time.sleep(BLIND_STRAGGLER_SECONDS)
        if not is_open or last_try:
            return


def try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as problem:
        return problem.errno not in (errno.EAGAIN, errno.EACCES)  # else this file system has no locks
    return True


def _is_open_elsewhere(descriptor: int, lease: int) -> bool | None:
    """Linux grants a read lease only if nobody writes, and a write lease only if nobody else has the file open.

    None where it cannot tell, as for another user's file.
    """
    if not hasattr(fcntl, "F_SETLEASE"):
        return None
    try:
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)  # the usual notice of a broken lease would kill us
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, lease)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except BlockingIOError:
        return True if _is_local(os.fstat(descriptor).st_dev) else None
    except OSError:
        return None
    return False


def _is_local(device: int) -> bool:
    try:
        mounts = Path("/proc/self/mountinfo").read_text(errors="replace").splitlines()
    except OSError:
        return False
    kinds = (line.partition(" - ")[2] for line in mounts if line.split()[2] == f"{os.major(device)}:{os.minor(device)}")
    return not any(kind.startswith(NETWORK_FILE_SYSTEMS) for kind in kinds)
