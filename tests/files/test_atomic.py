"""A write respects the file that it replaces, and says why it failed."""

import errno
import os
import stat

import pytest

from thzstack.errors import InputError
from thzstack.files.atomic import replacing

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture
def old(tmp_path):
    (tmp_path / "out.csv").write_text("old")
    return tmp_path / "out.csv"


def test_a_read_only_file_is_not_replaced(old):
    old.chmod(0o444)
    with pytest.raises(InputError, match=r"out\.csv is read-only"), replacing(old) as draft:
        draft.write_text("new")
    assert [path.read_text() for path in old.parent.iterdir()] == ["old"]


@posix
def test_the_draft_is_no_more_open_than_its_target(old):
    old.chmod(0o640)
    with replacing(old) as draft:
        draft.write_text("new")
        assert mode(draft) == 0o600
    assert (old.read_text(), mode(old)) == ("new", 0o640)


@posix
def test_a_new_file_has_the_usual_permissions(old):
    with replacing(old.with_name("new.csv")) as draft:
        draft.write_text("new")
    assert mode(old.with_name("new.csv")) == mode(old)


@pytest.mark.parametrize(
    ("failure", "cure"),
    [
        (OSError(errno.ENOSPC, "full"), "Free some space"),
        (OSError(errno.EDQUOT, "full"), "Free some space"),
        (RuntimeError(f"Can't close (write failed, errno = {errno.ENOSPC}, ..."), "Free some"),
        (OSError(errno.EROFS, "locked"), "disk that can be written"),
        (OSError(errno.EACCES, "denied"), "close any program"),
    ],
)
def test_the_cure_fits_the_failure(old, failure, cure):
    with pytest.raises(InputError, match=rf"out\.csv: .*{cure}"), replacing(old):
        raise failure


def test_a_name_that_is_too_long(old):
    with pytest.raises(InputError, match="Cannot write"), replacing(old.with_name("x" * 300)):
        pass


def test_a_fault_of_the_program_is_not_blamed_on_the_disk(old):
    with pytest.raises(RuntimeError, match="fault"), replacing(old):
        raise RuntimeError("fault")


@pytest.mark.parametrize("refused", [["replace"], ["replace", "rename"]])
def test_a_finished_draft_is_kept_and_named_if_the_last_step_fails(old, monkeypatch, refused):
    """As on Windows, while another program has the file open."""

    def deny(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    for method in refused:
        monkeypatch.setattr(type(old), method, deny)
    with pytest.raises(InputError, match="denied") as caught, replacing(old) as draft:
        draft.write_text("new")
    (kept,) = set(old.parent.iterdir()) - {old}
    assert f"kept as {kept.resolve()}. Close any program" in str(caught.value)
    assert (old.read_text(), kept.read_text(), kept.suffix) == ("old", "new", ".csv")
