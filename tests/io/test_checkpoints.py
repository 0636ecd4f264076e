import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

from polydg_mpi.errors import InputError
from polydg_mpi.io.checkpoints import KEPT, Checkpoints
from polydg_mpi.monitor import Monitor
from polydg_mpi.parallel import SERIAL
from tests.io.result_samples import IDENTITY, check_loaded, save
from tests.support import ROOT, python

IDS = np.arange(23)


@pytest.fixture
def folder(tmp_path):
    """Holds steps 10 and 20."""
    checkpoints = Checkpoints(SERIAL, tmp_path / "checkpoints", IDENTITY)
    for step in (10, 20):
        save(checkpoints, IDS, step)
    return checkpoints.folder


def load(folder, ids=IDS, identity=IDENTITY, monitor=None):
    return Checkpoints(SERIAL, folder, identity).load(ids, monitor or Monitor())


def steps(folder):
    return sorted(int(path.name.removeprefix("step-")) for path in folder.iterdir())


def test_the_newest_comes_back_exactly_in_any_order_of_elements(folder):
    shuffled = np.random.default_rng(0).permutation(IDS)
    check_loaded(load(folder, shuffled), shuffled, 20)


def test_format_version_1_is_still_read(tmp_path):
    shutil.copytree(Path(__file__).with_name("checkpoints_v1"), tmp_path / "old")
    check_loaded(load(tmp_path / "old"), IDS, 10)


def test_a_continued_run_keeps_only_the_last_few(folder):
    checkpoints = Checkpoints(SERIAL, folder, IDENTITY)
    checkpoints.load(IDS, Monitor())
    for step in (20, 30, 40, 10**9):
        save(checkpoints, IDS, step)
    assert steps(folder) == [10, 20, 30, 40, 10**9][-KEPT:]
    check_loaded(load(folder), IDS, 10**9)


DAMAGES = {
    "missing": lambda path: path.unlink(),
    "empty": lambda path: path.write_bytes(b""),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-8]),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "altered": lambda path: path.write_bytes(path.read_bytes().replace(b"2.0", b"3.0").replace(b"\x16", b"\x17")),
}


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("name", ["manifest.json", "rank-0-0.bin"])
def test_a_damaged_newest_falls_back_with_a_notice(folder, name, damage):
    DAMAGES[damage](folder / "step-000000020" / name)
    monitor = Monitor()
    check_loaded(load(folder, monitor=monitor), IDS, 10)
    (notice,) = monitor.notices
    assert f"step-000000020 ({name}" in notice
    assert (steps(folder), steps(folder.with_name("checkpoints-damaged-1"))) == ([10], [20])


def test_nothing_sound_to_continue_from(folder):
    with pytest.raises(InputError, match="there is no checkpoint"):
        load(folder / "elsewhere")
    for path in folder.glob("*/*.bin"):
        path.unlink()
    with pytest.raises(InputError, match=r"every checkpoint is damaged: step-0+20 .* step-0+10"):
        load(folder)
    assert steps(folder) == [10, 20]


@pytest.mark.parametrize(
    ("ids", "identity", "message"),
    [
        (IDS, IDENTITY | {"mesh": "ffff"}, "its mesh is a1b2, but this run's is ffff"),
        (IDS, IDENTITY | {"SCHEME": "cn"}, "its SCHEME is not set, but this run's is cn"),
        (IDS, {"mesh": "a1b2"}, "its PROBLEM is heat, but this run's is not set"),
        (IDS[:-1], IDENTITY, "its set of elements is 23 .* this run's is 22"),
        (IDS + 1, IDENTITY, "its set of elements"),
    ],
)
def test_another_case_is_refused(folder, ids, identity, message):
    with pytest.raises(InputError, match=message):
        load(folder, ids, identity)
    assert steps(folder) == [10, 20]


def test_a_newer_format_is_refused_and_not_taken_for_damage(folder):
    (folder / "step-000000020/manifest.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match="format version 99"):
        load(folder)


def test_each_fresh_run_moves_the_earlier_checkpoints_aside(folder):
    for number, earlier in enumerate([20, 5], 1):
        checkpoints, monitor = Checkpoints(SERIAL, folder, IDENTITY), Monitor()
        checkpoints.protect(monitor)
        save(checkpoints, IDS, 5)
        place = folder.with_name(f"checkpoints-previous-{number}")
        assert str(place) in monitor.notices[0]
        check_loaded(load(place), IDS, earlier)
        assert steps(folder) == [5]


def test_two_runs_that_share_a_checkpoint_folder_do_not_overwrite_each_other(tmp_path):
    first, second = (Checkpoints(SERIAL, tmp_path, IDENTITY) for _ in range(2))
    first.protect(Monitor())
    second.protect(Monitor())
    save(first, IDS, 10)
    with pytest.raises(InputError, match=r"another run has written the checkpoint step-0+10"):
        save(second, IDS[:5], 10)
    check_loaded(load(tmp_path), IDS, 10)


KILLED = """
import os, signal, sys
import numpy as np
from polydg_mpi.io.checkpoints import Checkpoints
from polydg_mpi.monitor import Monitor
from polydg_mpi.parallel import SERIAL
from tests.io.result_samples import IDENTITY, save

checkpoints = Checkpoints(SERIAL, sys.argv[1], IDENTITY)
checkpoints.load(np.arange(23), Monitor())
os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
save(checkpoints, np.arange(23), 30)
"""


def test_a_kill_while_saving_leaves_the_last_one_and_is_tidied_later(folder):
    python("-c", KILLED, folder, cwd=ROOT, status=-signal.SIGKILL)
    assert len(list(folder.iterdir())) == 3
    checkpoints, monitor = Checkpoints(SERIAL, folder, IDENTITY), Monitor()
    check_loaded(checkpoints.load(IDS, monitor), IDS, 20)
    save(checkpoints, IDS, 25)
    assert (steps(folder), monitor.notices) == ([10, 20, 25], [])


ON_RANKS = """
import sys
from pathlib import Path
import numpy as np
from polydg_mpi.io import checkpoints
from polydg_mpi.monitor import Monitor
from polydg_mpi.launch import world
from polydg_mpi.parallel import Comm
from tests.io.result_samples import IDENTITY, check_loaded, save

checkpoints.BLOCK_VALUES = 16
everyone, folder = world(), Path(sys.argv[1])
# Each run continues the one before, on other ranks. With 4, the root owns nothing.
for run, size in enumerate([2, 3, 1, 4, 2]):
    comm = Comm(everyone.mpi.Split(int(everyone.rank < size)))
    if everyone.rank < size:
        random = np.random.default_rng(run)
        ids = random.permutation(23)[random.integers(int(size == 4), size, size=23) == comm.rank]
        store, monitor = checkpoints.Checkpoints(comm, folder, IDENTITY), Monitor()
        check_loaded(store.load(ids, monitor), ids, 20 + run)
        assert len(monitor.notices) == (run > 0)
        save(store, ids, 21 + run)
        save(store, ids, 99)
        if comm.is_root:
            max((folder / "step-000000099").glob("*.bin")).write_bytes(b"damaged")
    everyone.mpi.Barrier()
"""


def test_a_run_continues_on_any_number_of_ranks_also_past_damage(folder):
    python("-c", ON_RANKS, folder, ranks=4, cwd=ROOT)
    check_loaded(load(folder), IDS, 25)
