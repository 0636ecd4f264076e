import sys

import pytest

from polydg_mpi import memory
from tests.support import python

MACHINE = {"proc/meminfo": "MemTotal: 9000 kB\nMemAvailable:    8000 kB\n"}
SYSTEMS = {
    "no groups": ({}, 8000 * 1024),
    "version 2, limit on the job above the task": (
        {
            "proc/self/cgroup": "0::/job/task\n",
            "groups/job/task/memory.max": "max\n",
            "groups/job/memory.max": "5000\n",
            "groups/job/memory.current": "3000\n",
            "groups/job/memory.stat": "anon 2300\ninactive_file 500\nactive_file 200\n",
        },
        2700,
    ),
    "version 1, seen from inside a container": (
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/box\n4:memory:/box\n",
            "groups/memory/memory.limit_in_bytes": "5000\n",
            "groups/memory/memory.usage_in_bytes": "1000\n",
            "groups/memory/memory.stat": "active_file 1\ntotal_inactive_file 30\ntotal_active_file 20\n",
        },
        4050,
    ),
    "limit above the machine's": ({"proc/self/cgroup": "0::/\n", "groups/memory.max": str(2**50)}, 8000 * 1024),
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_tightest_limit_counts(tmp_path, monkeypatch, system):
    files, room = SYSTEMS[system]
    for name, text in (MACHINE | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "groups")
    assert memory.available_bytes() == room


LIMITED = """
import resource
from polydg_mpi.memory import available_bytes, peak_megabytes

before = peak_megabytes()
resource.setrlimit(resource.RLIMIT_AS, (2**28, 2**28))
room = available_bytes()
block = b"x" * 2**26
assert 2**26 <= room - available_bytes() < 2**26 + 2**22
del block
assert 60 < peak_megabytes() - before < 70
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs an enforced limit on the address space")
def test_an_allocation_shows_in_the_room_and_in_the_peak():
    python("-c", LIMITED)
