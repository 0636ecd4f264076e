"""Every writer of results, on a disk that refuses it."""

import os
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from polydg_mpi.errors import InputError
from polydg_mpi.io.atomic import atomic_path
from polydg_mpi.io.folder import result_folder
from polydg_mpi.parallel import SERIAL
from tests.io.result_samples import WRITERS, contents, files_limited_to
from tests.support import ROOT, python


@contextmanager
def as_ordinary_user():
    """Root may write anywhere."""
    user = os.geteuid()
    os.seteuid(user or 65534)
    try:
        yield
    finally:
        os.seteuid(user)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs the device that is always full")
def test_a_full_disk_is_named_and_the_old_file_stays(tmp_path):
    (tmp_path / "errors.csv").write_text("old")
    message = r"errors\.csv: cannot write: No space left on device\. Free some space"
    with pytest.raises(InputError, match=message), atomic_path(tmp_path / "errors.csv") as partial:
        partial.symlink_to("/dev/full")
        partial.write_text("new")
    assert contents(tmp_path) == {"errors.csv": b"old"}


def test_ctrl_c_leaves_no_file(tmp_path):
    with pytest.raises(KeyboardInterrupt), atomic_path(tmp_path / "solution.vtu") as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert not contents(tmp_path)


@pytest.mark.parametrize("name", WRITERS)
def test_running_out_of_room_half_way_changes_no_file(tmp_path, name):
    write = WRITERS[name](SERIAL, tmp_path)
    write(1)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"{tmp_path}/.*: cannot write: File too large"), files_limited_to(100):
        write(2)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", WRITERS)
def test_a_read_only_folder_is_named(tmp_path, name):
    WRITERS[name](SERIAL, tmp_path)(1)  # so that nothing is left to import
    with as_ordinary_user(), tempfile.TemporaryDirectory() as folder:
        with result_folder(SERIAL, folder):
            write = WRITERS[name](SERIAL, Path(folder))
        os.chmod(folder, 0o555)
        message = f"{folder}.*: cannot write: Permission denied. Mend the permissions"
        with pytest.raises(InputError, match=message):
            write(1)
        with pytest.raises(InputError, match=message), result_folder(SERIAL, folder):
            pass
        assert os.listdir(folder) == [".lock"]


ON_RANKS = """
import resource, sys
from pathlib import Path
import pytest
from polydg_mpi.errors import InputError
from polydg_mpi.io import frames
from polydg_mpi.io.folder import result_folder
from polydg_mpi.launch import world
from tests.io.result_samples import WRITERS, contents, files_limited_to

comm, base = world(), Path(sys.argv[1])
cases = [("frame", 0), ("views", 0), ("series", 0), ("checkpoint", 0), ("checkpoint", 2), ("series", 2)]
for number, (name, full_rank) in enumerate(cases):
    frames.GATHERED_CELLS = 0 if full_rank else 1000
    folder = base / str(number)
    write = WRITERS[name](comm, folder)
    write(1)
    before = comm.on_root(lambda: contents(folder))
    limit = 100 if comm.rank == full_rank else resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    with pytest.raises(InputError, match="cannot write: File too large") as caught, files_limited_to(limit):
        write(2)
    assert caught.value.on_all_ranks
    after = comm.on_root(lambda: contents(folder))
    assert after == before, (name, full_rank, after.keys() ^ before.keys())

with result_folder(comm, base), pytest.raises(InputError, match="another run"), result_folder(comm, base):
    pass
"""


def test_one_ranks_failure_reaches_all_and_changes_no_file(tmp_path):
    python("-c", ON_RANKS, tmp_path, ranks=3, cwd=ROOT)
