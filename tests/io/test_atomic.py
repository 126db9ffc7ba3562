import errno
import os

import pytest

from torch_siamp.io.atomic import atomic_write, check_output

pytestmark = pytest.mark.cpu_only


@pytest.fixture
def earlier(tmp_path):
    (tmp_path / "out.npz").write_text("earlier")
    return tmp_path / "out.npz"


def test_output_appears_only_at_the_end_with_usual_permissions(tmp_path, earlier):
    with atomic_write(tmp_path / "new.mat") as temporary:
        assert (temporary.parent, temporary.suffix) == (tmp_path, ".mat")
        temporary.write_text("new")
        temporary.chmod(0o600)
        assert not (tmp_path / "new.mat").exists()
    assert (tmp_path / "new.mat").read_text() == "new"
    assert (tmp_path / "new.mat").stat().st_mode == earlier.stat().st_mode


def test_a_link_is_written_through_and_permissions_are_kept(tmp_path, earlier):
    earlier.chmod(0o640)
    (tmp_path / "link.npz").symlink_to(earlier)
    with atomic_write(tmp_path / "link.npz") as temporary:
        temporary.write_text("new")
    assert (earlier.read_text(), earlier.stat().st_mode & 0o777) == ("new", 0o640)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ValueError])
def test_a_failure_leaves_the_earlier_result(tmp_path, earlier, failure):
    with pytest.raises(failure), atomic_write(earlier) as temporary:
        temporary.write_text("half")
        raise failure
    assert earlier.read_text() == "earlier" and list(tmp_path.iterdir()) == [earlier]


def test_a_disk_that_fills_at_the_last_moment(tmp_path, earlier, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with (
        pytest.raises(OSError, match=r"out.npz: no space.*free some space"),
        atomic_write(earlier) as temporary,
    ):
        temporary.write_text("new")
    assert earlier.read_text() == "earlier" and list(tmp_path.iterdir()) == [earlier]


@pytest.mark.parametrize("any_rename", [False, True])
def test_a_failed_rename_keeps_the_finished_output(tmp_path, earlier, monkeypatch, any_rename):
    def in_use(source, target):
        raise PermissionError(errno.EACCES, "Access is denied", str(source))

    monkeypatch.setattr(os, "replace", in_use)
    if any_rename:
        monkeypatch.setattr(type(earlier), "rename", in_use)
    with (
        pytest.raises(PermissionError, match="access is denied") as caught,
        atomic_write(earlier) as temporary,
    ):
        temporary.write_text("new")
    (kept,) = set(tmp_path.iterdir()) - {earlier}
    assert (earlier.read_text(), kept.read_text(), kept.suffix) == ("earlier", "new", ".npz")
    assert f"kept as {kept}" in str(caught.value) and kept.name.startswith(".") == any_rename


def test_bad_outputs_are_refused(tmp_path, earlier):
    check_output(earlier, inputs=[None, tmp_path / "absent"], suffixes=[".npz"])
    assert earlier.read_text() == "earlier" and list(tmp_path.iterdir()) == [earlier]
    with pytest.raises(OSError, match="there is no folder"):
        check_output(tmp_path / "absent" / "out.npz")
    with pytest.raises(OSError, match="it is a folder"):
        check_output(tmp_path)
    with pytest.raises(ValueError, match=r"must end in .npz or .mat"):
        check_output(tmp_path / "out.csv", suffixes=(".npz", ".mat"))
    (tmp_path / "soft.npz").symlink_to(earlier)
    os.link(earlier, tmp_path / "hard.npz")
    for name in ("out.npz", "soft.npz", "hard.npz"):
        with pytest.raises(ValueError, match="it is the input"):
            check_output(tmp_path / name, inputs=[earlier])
    earlier.chmod(0o444)
    with pytest.raises(OSError, match="read-only"):
        check_output(earlier)
