"""Whatever goes wrong during a write, the user's archive stays as it was."""

import errno
import fcntl
import os
import signal
import struct
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import h5py
import numpy as np
import pytest
from sample_gfs import run_python, scalar_gf

from triqs_prony import InputError, read_gf, write_gf
from triqs_prony.io.archive import open_archive, store_at_end
from triqs_prony.io.safety import locks, swap
from triqs_prony.io.tree import write_tree


@pytest.fixture
def archive(tmp_path):
    path = tmp_path / "user.h5"
    with h5py.File(path, "w") as file:
        file["precious"] = np.arange(5)
        file.attrs["note"] = "mine"
    write_gf(path, "G", scalar_gf())
    return path


def assert_untouched(path, before):
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


def test_other_keys_and_the_mode_are_kept(archive):
    archive.chmod(0o640)
    write_gf(archive, "deep/er/G", scalar_gf(1.0))
    with h5py.File(archive) as file:
        assert list(file["precious"]) == [0, 1, 2, 3, 4] and file.attrs["note"] == "mine"
    assert np.array_equal(read_gf(archive, "G").data, scalar_gf().data)
    assert np.array_equal(read_gf(archive, "/deep/er/G").data, scalar_gf(1.0).data)
    assert archive.stat().st_mode & 0o777 == 0o640


def test_a_key_is_replaced_only_on_request(archive):
    before = archive.read_bytes()
    with pytest.raises(InputError, match="already holds the key 'G'.*--force"):
        write_gf(archive, "G", scalar_gf(1.0))
    assert_untouched(archive, before)
    write_gf(archive, "G", scalar_gf(1.0), overwrite=True)
    assert np.array_equal(read_gf(archive, "G").data, scalar_gf(1.0).data)


@pytest.mark.parametrize("key", ["", "/", "G/extra", "G/mesh/extra", "precious/G", None])
def test_a_key_that_would_damage_another_is_refused(archive, key):
    before = archive.read_bytes()
    with pytest.raises(InputError, match="key"):
        write_gf(archive, key, scalar_gf(), overwrite=True)
    assert_untouched(archive, before)


def test_nothing_is_written_through_a_link_to_another_file(archive):
    with h5py.File(archive.parent / "linking.h5", "w") as file:
        file["outside"] = h5py.ExternalLink(str(archive), "/")
    with pytest.raises(InputError, match="not a plain group"):
        write_gf(archive.parent / "linking.h5", "outside/G2", scalar_gf())


@pytest.mark.parametrize("problem", [RuntimeError, KeyboardInterrupt])
def test_an_error_after_the_first_key_writes_none(archive, problem, monkeypatch):
    def fail():
        raise problem

    before = archive.read_bytes()
    during_the_edit(monkeypatch, fail)
    with pytest.raises(problem):
        store_at_end(archive, {"G": 1.0, "more": 2.0}, overwrite=True)
    assert_untouched(archive, before)


def during_the_edit(monkeypatch, action):
    """Run `action` once, when the copy has been made and is being changed."""
    pending = [action]

    def write_tree_after_action(*arguments):
        while pending:
            pending.pop()()
        write_tree(*arguments)

    monkeypatch.setattr("triqs_prony.io.archive.write_tree", write_tree_after_action)


def test_an_interrupt_that_h5py_swallows_still_stops_the_write(archive, monkeypatch):
    def interrupt():
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)

    before = archive.read_bytes()
    during_the_edit(monkeypatch, interrupt)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            write_gf(archive, "G2", scalar_gf())
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert_untouched(archive, before)


def test_a_kill_leaves_the_archive_and_the_next_write_clears_up(archive):
    before = archive.read_bytes()
    killed = run_python(
        "import os\nfrom triqs_prony.io import archive\n"
        "archive.write_tree = lambda group, *_: (group.file.flush(), os.kill(os.getpid(), 9))\n"
        f"archive.store({str(archive)!r}, {{'G': 1.0}}, overwrite=True)"
    )
    assert killed.returncode == -signal.SIGKILL and archive.read_bytes() == before
    assert len(os.listdir(archive.parent)) == 2
    write_gf(archive, "G2", scalar_gf())
    assert os.listdir(archive.parent) == [archive.name]
    assert np.array_equal(read_gf(archive, "G").data, scalar_gf().data)


def test_a_full_disk_at_any_stage_leaves_the_archive(archive):
    before = archive.read_bytes()
    child = run_python(
        f"""
import resource, numpy as np
from triqs_prony import Gf, MeshReFreq, write_gf
for room in (100, {len(before)}, {len(before)} + 3000, {len(before)} + 100_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
    try:
        write_gf({str(archive)!r}, "G", Gf(mesh=MeshReFreq(0, 1, 10**5), data=np.ones(10**5)), overwrite=True)
    except OSError as problem:
        print(problem.errno)
"""
    )
    assert (child.returncode, child.stdout.split(), child.stderr) == (0, [str(errno.EFBIG)] * 4, "")
    assert_untouched(archive, before)


def test_a_symbolic_link_is_followed_and_kept(archive):
    link = archive.with_name("link.h5")
    link.symlink_to(archive)
    write_gf(link, "G2", scalar_gf())
    assert link.is_symlink() and read_gf(archive, "G2").mesh == scalar_gf().mesh


@pytest.mark.parametrize("mode", ["r", "a"])
def test_an_archive_that_a_program_has_open_is_not_swapped(archive, impatient, mode):
    with h5py.File(archive, mode), pytest.raises(InputError, match="locked"):
        write_gf(archive, "G2", scalar_gf())
    assert os.listdir(archive.parent) == [archive.name]


@pytest.mark.parametrize("locking", [True, False])
def test_a_job_can_write_during_the_copy_and_neither_change_is_lost(archive, monkeypatch, locking):
    def next_iteration():
        with h5py.File(archive, "a", locking=locking) as job:
            job["precious"][0] = 7  # in place, so that the size of the file does not show it

    monkeypatch.setattr(swap, "PAUSE_SECONDS", 0)
    during_the_edit(monkeypatch, next_iteration)
    write_gf(archive, "ours", scalar_gf())
    with h5py.File(archive) as file:
        assert set(file) == {"precious", "G", "ours"} and file["precious"][0] == 7


def test_a_result_is_kept_beside_an_archive_that_a_job_has_taken_meanwhile(archive, impatient, monkeypatch):
    with ExitStack() as job:
        during_the_edit(monkeypatch, lambda: job.enter_context(h5py.File(archive, "a")))
        with pytest.raises(OSError, match=r"locked.*the result is in .*user\.unsaved-"):
            store_at_end(archive, {"ours": 1}, overwrite=False)
    (spare,) = archive.parent.glob("user.unsaved-*.h5")
    with h5py.File(spare) as kept, h5py.File(archive) as file:
        assert kept["ours"][()] == 1 and set(file) == {"precious", "G"}


def test_a_long_read_lets_a_job_in_and_is_refused_if_the_job_writes(archive, monkeypatch):
    monkeypatch.setattr(locks, "LONGEST_LOCK_SECONDS", 0)
    with pytest.raises(InputError, match="changed .* while it was read"), open_archive(archive):
        job = run_python(f"import h5py\nwith h5py.File({str(archive)!r}, 'a') as file: file['theirs'] = 2")
    assert job.returncode == 0, job.stderr


def access_list(*entries):
    """As Linux stores it: the kind, rights and id of each entry."""
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)


COLLEAGUE_MAY_WRITE = access_list((1, 6, -1), (2, 6, 12345), (4, 4, -1), (16, 6, -1), (32, 0, -1))


def set_attribute(path, name, value):
    try:
        os.setxattr(path, name, value)
    except (AttributeError, OSError):
        pytest.skip(f"this file system has no {name}")


@pytest.mark.parametrize(("name", "value"), [("system.posix_acl_access", COLLEAGUE_MAY_WRITE), ("user.job", b"17")])
def test_access_lists_and_extended_attributes_are_kept(archive, name, value):
    set_attribute(archive, name, value)
    mode = archive.stat().st_mode
    write_gf(archive, "G2", scalar_gf())
    assert os.getxattr(archive, name) == value and archive.stat().st_mode == mode


def test_the_default_list_of_the_folder_opens_no_existing_file_to_others(archive):
    set_attribute(archive.parent, "system.posix_acl_default", COLLEAGUE_MAY_WRITE)
    write_gf(archive, "G2", scalar_gf())
    assert "system.posix_acl_access" not in os.listxattr(archive)


def test_a_write_that_would_lose_the_access_list_is_refused(archive, monkeypatch):
    def denied(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    set_attribute(archive, "system.posix_acl_access", COLLEAGUE_MAY_WRITE)
    before = archive.read_bytes()
    monkeypatch.setattr(os, "setxattr", denied)
    with pytest.raises(InputError, match="access list"):
        write_gf(archive, "G2", scalar_gf())
    assert_untouched(archive, before)


def test_writers_of_one_new_file_lose_no_key(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda index: write_gf(tmp_path / "new.h5", f"G{index}", scalar_gf()), range(12)))
    with h5py.File(tmp_path / "new.h5") as file:
        assert len(file) == 12
    assert os.listdir(tmp_path) == ["new.h5"]


def test_a_file_system_without_locks_can_be_written(archive, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "no locks here")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    write_gf(archive, "G2", scalar_gf())
    assert read_gf(archive, "G2").mesh == scalar_gf().mesh and os.listdir(archive.parent) == [archive.name]


def test_unfit_targets_are_refused(archive):
    notes = archive.with_name("notes.h5")
    notes.write_text("not an archive")
    archive.chmod(0o444)
    for path, cause in [
        (archive, "read-only"),
        (notes, "not an HDF5 file"),
        (archive.parent, "not a regular file"),
        (archive.parent / "absent" / "out.h5", "does not exist"),
    ]:
        with pytest.raises(InputError, match=cause):
            write_gf(path, "G2", scalar_gf(), overwrite=True)
    assert notes.read_text() == "not an archive"


def test_an_empty_file_becomes_an_archive(tmp_path):
    (tmp_path / "made_by_mktemp").touch()
    write_gf(tmp_path / "made_by_mktemp", "G", scalar_gf())
    assert read_gf(tmp_path / "made_by_mktemp").mesh == scalar_gf().mesh
