"""Keep the finished fits of a long run beside its output, so that the same command can go on after it was stopped.

Each batch of tasks has files of its own in a hidden folder, named by the batch's place in the run and by a hash of
all that it depends on. Each process appends to its own file, and a record that a kill has cut short is ignored.
"""

import os
import pickle
import shutil
import struct
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

from ..version import __version__
from .atomic import NAME_END, PathLike

# The length of a record, and its checksum.
RECORD_HEAD = struct.Struct("<QI")


class Journal:
    """That of one output. `say` is None on the ranks that neither speak nor tidy up."""

    def __init__(self, output: PathLike, part: str, say: Callable[[str], None] | None) -> None:
        target = Path(os.path.realpath(output))
        mark = f"{zlib.crc32(f'{target.name} {part}'.encode(errors='replace')):08x}"
        self.folder, self._say = target.with_name(f".resume.{mark}.{target.name[-NAME_END:]}"), say
        self._batches, self._file = 0, self.folder
        self.is_from_earlier_run = self._is_ours()

    def start(self, identity: bytes, count: int) -> dict[int, Any]:
        """Begin the next batch of `count` tasks, and give the values that an earlier run found for it."""
        self._batches += 1
        name = f"{self._batches}.{__version__}.{identity.hex()[:32]}"
        self._file = self.folder / f"{name}.{uuid4().hex}"
        known: dict[int, Any] = {}
        files = list(self.folder.glob(f"{self._batches}.*")) if self._is_ours() else []
        stale = [file for file in files if not file.name.startswith(name)]
        for file in set(files) - set(stale):
            known |= _records(file)
        if self._say and stale and not known:
            self._say("the input or the options differ from those of the run that was stopped, so it starts afresh")
        if self._say and known:
            self._say(f"resuming the run that was stopped: {len(known)} of {count} fits are done")
        return known

    def add(self, position: int, value: Any) -> None:
        """Keep a value. If there is no room for it, the run goes on, and may still find room for its output."""
        record = pickle.dumps((position, value), pickle.HIGHEST_PROTOCOL)
        with suppress(OSError):
            self.folder.mkdir(mode=0o700, exist_ok=True)
            if self._is_ours():
                with open(self._file, "ab") as stream:
                    stream.write(RECORD_HEAD.pack(len(record), zlib.crc32(record)) + record)

    def note_written(self, outputs: str) -> None:
        """Remember that the first of these outputs is in place."""
        with suppress(OSError):
            self._mark(outputs).touch()

    def has_written(self, outputs: str) -> bool:
        return self._is_ours() and self._mark(outputs).exists()

    def _mark(self, outputs: str) -> Path:
        return self.folder / f"written.{zlib.crc32(outputs.encode(errors='replace')):08x}"

    def remove(self) -> None:
        if self._say and self._batches and self._is_ours():
            shutil.rmtree(self.folder, ignore_errors=True)

    def _is_ours(self) -> bool:
        """A pickle can run code, so only a folder that nobody else can write is read."""
        with suppress(OSError):
            status = self.folder.lstat()
            return not self.folder.is_symlink() and status.st_uid == os.geteuid() and not status.st_mode & 0o022
        return False


def _records(file: Path) -> dict[int, Any]:
    found = {}
    with suppress(OSError, struct.error, AttributeError, ImportError), open(file, "rb") as stream:
        while True:
            length, checksum = RECORD_HEAD.unpack(stream.read(RECORD_HEAD.size))
            record = stream.read(min(length, file.stat().st_size))
            if not length or zlib.crc32(record) != checksum:
                break
            position, value = pickle.loads(record)
            found[position] = value
    return found
