import os

import pytest

from pyomo_bio.errors import InputError
from pyomo_bio.storage import check_format, write_atomically


def test_a_failed_write_spares_the_old_file_and_leaves_no_draft(tmp_path, monkeypatch):
    path = tmp_path / "kept.json"
    write_atomically(path, b"old")

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        write_atomically(path, b"new")
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("kept.json", b"old")]


def test_a_link_is_followed_and_the_file_gets_the_usual_permissions(tmp_path):
    real, link, plain = (tmp_path / name for name in ("real", "link", "plain"))
    link.symlink_to(real)
    write_atomically(link, b"new")
    plain.write_bytes(b"")
    assert link.is_symlink()
    assert real.read_bytes() == b"new"
    assert real.stat().st_mode == plain.stat().st_mode


@pytest.mark.parametrize("version", [0, 3, "1", 1.0, True, None])
def test_only_known_versions_pass(version):
    assert [check_format(known, 2) for known in (1, 2)] == [1, 2]
    with pytest.raises(InputError, match=r"a\.json: format: this release reads formats 1 to 2, not"):
        check_format(version, 2, "a.json")
