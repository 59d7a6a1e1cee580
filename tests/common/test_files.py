"""Replacing a file without harming what is there."""

import os
from pathlib import Path

import pytest

from heatclamp.common.files import atomic_write, atomic_write_text
from heatclamp.config.daemon_requests import request_standby


def test_a_write_that_fails_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "site.toml"
    path.write_text("old")

    def write_half():
        with atomic_write(path) as temporary:
            temporary.write_text("ne")
            raise OSError("the disk is full")

    with pytest.raises(OSError, match="full"):
        write_half()
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_the_new_file_is_private_while_it_is_written_and_then_has_the_old_mode(tmp_path):
    path = tmp_path / "site.toml"
    path.write_text("old")
    path.chmod(0o640)
    with atomic_write(path, permissions_of=path) as temporary:
        assert temporary.stat().st_mode & 0o777 == 0o600
        temporary.write_text("new")
    assert path.read_text() == "new"
    assert path.stat().st_mode & 0o777 == 0o640


def test_text_is_written_as_utf_8(tmp_path):
    atomic_write_text(tmp_path / "name.txt", "Plzeň")
    assert (tmp_path / "name.txt").read_bytes() == b"Plze\xc5\x88"


def test_a_file_for_the_daemon_is_readable_from_the_moment_that_it_has_its_name(tmp_path, monkeypatch):
    modes, replace = [], Path.replace

    def note_mode_and_replace(source, target):
        modes.append(source.stat().st_mode & 0o777)
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", note_mode_and_replace)
    old_umask = os.umask(0o077)
    try:
        request_standby(tmp_path, "dairy")
    finally:
        os.umask(old_umask)
    assert modes == [0o644]
