"""Results whose right values are known on any number of ranks."""

import resource
from contextlib import contextmanager
from functools import partial

import numpy as np

from polydg_mpi.arrays import Ragged
from polydg_mpi.io.checkpoints import Checkpoints
from polydg_mpi.io.folder import write_summary, write_table
from polydg_mpi.io.frame_formats import Frame
from polydg_mpi.io.frames import Series, write_frame, write_mesh_views
from polydg_mpi.mesh.generators import box

IDENTITY = {"mesh": "a1b2", "PROBLEM": "heat"}


def sample(dimension=3, time=0.0, rank=0, ranks=1):
    """A rank's share of the unit box, with u = time + x + 2y. Of several ranks, the root owns nothing."""
    mesh = box((2,) * dimension)
    cells = np.arange(mesh.n_cells)
    cells = cells[1 + cells % (ranks - 1) == rank] if ranks > 1 else cells
    points = mesh.points[mesh.simplices[cells].ravel()]
    simplices = np.arange(len(points)).reshape(-1, dimension + 1)
    point_data = {"u": time + points[:, 0] + 2 * points[:, 1], "gradient": 3 * points}
    cell_data = {"element": cells.astype(np.int32), "rank": np.full(len(cells), rank), "material": -cells}
    return Frame(points, simplices, point_data, cell_data | {"error_L2": cells / 7})


def state(ids, step):
    """Arrays for these elements, of lengths that differ between elements and include 0."""
    u = [np.pi * step + element + np.arange(element % 4) / 7 for element in ids]
    return {"u": Ragged(ids % 4, np.concatenate([np.zeros(0), *u])), "gates": Ragged(np.ones_like(ids), -ids / step)}


def save(checkpoints, ids, step):
    checkpoints.save(step, step / 10, ids, {"steps": np.arange(step, step + 2)}, state(ids, step))


def check_loaded(loaded, ids, step):
    assert loaded[:3] == (step, step / 10, {"steps": [step, step + 1]})
    np.testing.assert_equal(loaded[3], state(ids, step))


def _series(comm, folder):
    series = Series(comm, folder)
    return lambda step: series.add(step, sample(3, step, comm.rank, comm.size))


WRITERS = {
    "frame": lambda comm, folder: lambda step: write_frame(comm, folder, "u", sample(3, step, comm.rank, comm.size)),
    "views": lambda comm, folder: lambda step: write_mesh_views(comm, folder, sample(3, step, comm.rank, comm.size)),
    "series": _series,
    "checkpoint": lambda comm, folder: partial(
        save, Checkpoints(comm, folder, IDENTITY), np.arange(comm.rank, 23, comm.size)
    ),
    "table": lambda _, folder: lambda step: write_table(folder / "probes.csv", ["time"], [[step]] * 100),
    "summary": lambda _, folder: lambda step: write_summary(folder / "summary.json", {"steps": [step] * 100}),
}
"""name → what makes, from the ranks and a folder, a function that writes a step."""


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@contextmanager
def files_limited_to(size):
    """The system then fails a write half way, as it does on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
