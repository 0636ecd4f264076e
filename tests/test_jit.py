import os

import pytest

from tests.support import python

KERNEL = "from polydg_mpi.jit import kernel\n\n@kernel\ndef third(x):\n    return x[0] / 3\n"
RACE = """
import numpy as np
from numba.core.caching import IndexDataCacheFile
from mpi4py import MPI
import example

# Every rank reads the empty index before any writes it, and each compiles another signature.
load = IndexDataCacheFile._load_index
IndexDataCacheFile._load_index = lambda self: (load(self), MPI.COMM_WORLD.Barrier())[0]
example.third(np.full(2, 6, ["f8", "i2", "f4", "i8"][MPI.COMM_WORLD.rank]))
"""
USE = "import example, numpy; print([float(example.third(numpy.full(2, 6, k))) for k in ('f8', 'i2', 'f4', 'i8')])"


def test_ranks_that_compile_together_leave_a_sound_cache(tmp_path):
    (tmp_path / "example.py").write_text(KERNEL)
    python("-c", RACE, ranks=4, cwd=tmp_path)
    assert len(list(tmp_path.rglob("*.nbc"))) == 4
    assert python("-c", USE, cwd=tmp_path).stdout.strip() == "[2.0, 2.0, 2.0, 2.0]"


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "example.py").write_text(KERNEL)
    (tmp_path / "__pycache__").write_text("a file in the folder's place stops root too")
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], os.devnull)
    assert python("-c", USE, cwd=tmp_path, env=nowhere).stdout.strip() == "[2.0, 2.0, 2.0, 2.0]"


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_damaged_cache_mends_itself(tmp_path, pattern, share):
    (tmp_path / "example.py").write_text(KERNEL)
    python("-c", USE, cwd=tmp_path)
    cut = {path: int(share * path.stat().st_size) for path in tmp_path.rglob(pattern)}
    for path, size in cut.items():
        os.truncate(path, size)
    assert python("-c", USE, cwd=tmp_path).stdout.strip() == "[2.0, 2.0, 2.0, 2.0]"
    assert cut and all(path.stat().st_size > size for path, size in cut.items())
