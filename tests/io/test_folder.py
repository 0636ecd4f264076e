import csv
import errno
import fcntl
import json
from pathlib import Path

import numpy as np
import pytest

from polydg_mpi.errors import InputError
from polydg_mpi.io.folder import result_folder, write_summary, write_table
from polydg_mpi.monitor import Monitor
from polydg_mpi.parallel import SERIAL
from tests.support import finish, start

KILLED_WHILE_WRITING = """
import sys, time
from polydg_mpi.io.atomic import atomic_path
from polydg_mpi.io.folder import result_folder
from polydg_mpi.parallel import SERIAL

with result_folder(SERIAL, sys.argv[1]) as folder, atomic_path(folder / "solution.vtu") as partial:
    partial.write_text("half")
    print("writing", flush=True)
    time.sleep(300)
"""


def names(folder):
    return {path.name for path in folder.iterdir()}


def test_a_second_run_is_refused_until_the_first_is_killed(tmp_path):
    first = start(["-c", KILLED_WHILE_WRITING, tmp_path])
    try:
        assert first.stdout.readline() == "writing\n"
        before = names(tmp_path)
        with pytest.raises(InputError, match=r"another run is writing .* --out"), result_folder(SERIAL, tmp_path):
            pass
        assert names(tmp_path) == before
    finally:
        first.kill()
        finish(first)
    assert len(before) == 2
    assert "solution.vtu" not in before
    with result_folder(SERIAL, tmp_path):
        assert names(tmp_path) == {".lock"}


def test_a_failed_run_frees_the_folder_and_the_next_removes_its_partial_files(tmp_path):
    for name in (".partial-7-solution.vtu", "notes.txt"):
        (tmp_path / name).touch()
    with pytest.raises(KeyboardInterrupt), result_folder(SERIAL, tmp_path):
        raise KeyboardInterrupt
    assert names(tmp_path) == {".lock", "notes.txt"}
    with result_folder(SERIAL, tmp_path):
        pass


def test_a_file_system_without_locks_gets_a_notice(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    monitor = Monitor()
    with result_folder(SERIAL, tmp_path / "new/deep", monitor):
        assert "has no locks" in monitor.notices[0]


def test_a_file_in_the_folders_place_is_named_as_the_cause(tmp_path):
    (tmp_path / "results").touch()
    with pytest.raises(InputError, match="results: this is a file"), result_folder(SERIAL, tmp_path / "results"):
        pass


def test_tables_keep_every_digit_and_names_stay_plain_text(tmp_path):
    header = ['a,"b"', "two\nlines", "=1+1", " @sum", "-x", "φ.u"]
    write_table(tmp_path / "probes.csv", header, [[np.float64(0.1) + 0.2, -1e-300, np.int32(3), None, np.nan, "+a"]])
    assert list(csv.reader((tmp_path / "probes.csv").read_text(encoding="utf-8").splitlines())) == [
        ['a,"b"', "two lines", "'=1+1", "' @sum", "'-x", "φ.u"],
        ["0.30000000000000004", "-1e-300", "3", "", "nan", "'+a"],
    ]


def test_the_summary_is_strict_json(tmp_path):
    name = 'a"}\\\n</φ>'
    summary = {name: np.array([[1.5, np.nan]]), np.int64(2): (np.bool_(True), -np.inf), "file": Path("a b")}
    write_summary(tmp_path / "summary.json", summary)
    found = json.loads((tmp_path / "summary.json").read_text())
    assert found == {name: [[1.5, None]], "2": [True, None], "file": "a b"}
