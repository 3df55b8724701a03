import errno
import os
import tempfile

import pytest
from helpers import assert_refused

from timely_env.utils.files import write_whole


def test_a_full_disk_keeps_the_old_file_and_names_it(tmp_path, monkeypatch):
    write_whole(path := tmp_path / "mine.txt", "old")

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"cannot write .*mine\.txt: No space left") as refused:
        write_whole(path, "new")
    assert refused.value.errno == errno.ENOSPC and path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
    with pytest.raises(OSError, match=r"inner\.txt: .*mine\.txt is not a folder"):
        write_whole(path / "inner.txt", "new")


@pytest.mark.parametrize("command", ["simulate TimelineMAF floor --out run", "figures --out run"])
def test_a_read_only_folder_is_refused_before_the_work(timely, monkeypatch, tmp_path, command):
    def read_only(**_):
        raise OSError(errno.EROFS, "Read-only file system", "run/tmp0123")

    monkeypatch.setattr(tempfile, "TemporaryFile", read_only)  # permissions do not bind root
    assert_refused(timely(*command.split()), "cannot write run", "Read-only file system", "--out")
    assert not list((tmp_path / "run").iterdir())
