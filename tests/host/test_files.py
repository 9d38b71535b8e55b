import errno
import os
import signal
from pathlib import Path

import pytest

from nlcl_jax.host.files import atomic_write, check_writable


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path):
    path = tmp_path / "result.csv"
    path.write_text("old")
    with pytest.raises(OSError, match="the disk is full"), atomic_write(path) as scratch:
        scratch.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("result.csv", "old")]


def test_a_write_goes_through_a_link_and_keeps_the_mode(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(mode=0o600)
    link.symlink_to(target)
    with atomic_write(link) as scratch:
        scratch.write_text("new")
    assert (link.is_symlink(), target.read_text(), target.stat().st_mode & 0o777) == (True, "new", 0o600)


def test_unwritable_paths_are_named(tmp_path):
    with pytest.raises(OSError, match="does not exist"):
        check_writable(tmp_path / "missing" / "file")
    with pytest.raises(OSError, match="folder"):
        check_writable(tmp_path)


def test_the_first_of_two_writers_is_kept_on_request(tmp_path):
    path = tmp_path / "manifest"
    with atomic_write(path, keep=True) as late:
        late.write_text("late")
        with atomic_write(path, keep=True) as early:
            early.write_text("early")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("manifest", "early")]


def refuse(number):
    def refusing(*arguments):
        raise OSError(number, os.strerror(number))

    return refusing


@pytest.mark.parametrize("can_rename", [True, False])
def test_a_file_that_cannot_take_its_place_stays_under_the_name_given(tmp_path, monkeypatch, can_rename):
    path = tmp_path / "table.csv"
    for older in (path, tmp_path / "table-new-1.csv"):
        older.write_text("old")
    monkeypatch.setattr(os, "replace", refuse(errno.EACCES))
    if not can_rename:
        monkeypatch.setattr(os, "rename", refuse(errno.EACCES))
    with pytest.raises(OSError, match="open in another program") as caught, atomic_write(path) as scratch:
        scratch.write_text("new")
    kept = Path(str(caught.value).partition("kept as ")[2])
    assert (kept.name == "table-new-2.csv") == can_rename
    assert {file: file.read_text() for file in tmp_path.iterdir()} == {
        path: "old",
        tmp_path / "table-new-1.csv": "old",
        kept: "new",
    }


def test_a_file_system_without_flushing_modes_or_links_takes_a_file(tmp_path, monkeypatch):
    for name in ("fsync", "chmod", "link"):
        monkeypatch.setattr(os, name, refuse(errno.ENOTSUP))
    for text, keep in (("first", True), ("second", False)):
        with atomic_write(tmp_path / "a", keep) as scratch:
            scratch.write_text(text)
        assert [file.read_text() for file in tmp_path.iterdir()] == [text]


def test_a_request_to_stop_waits_for_the_end_of_a_write(tmp_path, default_signals):
    with pytest.raises(KeyboardInterrupt), atomic_write(tmp_path / "a") as scratch:
        signal.raise_signal(signal.SIGTERM)
        scratch.write_text("whole")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["whole"]
