"""Solutions for ParaView: single frames, time series and views of the mesh. Everything here is collective."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

from polydg_mpi.errors import InputError
from polydg_mpi.io.atomic import atomic_path, write_text
from polydg_mpi.io.folder import PARTIAL, frame_files, frame_number, remove
from polydg_mpi.io.formats.vtk_encoding import pvd_frames, pvd_text
from polydg_mpi.io.frame_formats import Extent, Frame, pvtu_text, standard, write_legacy, write_vtu
from polydg_mpi.parallel import Comm

GATHERED_CELLS = 500_000
"""With more cells than this, each rank writes its own piece."""

# meshio 5.3.5 cannot read raw arrays under recent releases of Python, so they are used only where base64 costs time.
_ENCODED_FRAME_CELLS = 50_000

_VIEWS = {
    "mesh_partition.vtk": ("rank", "element", "material"),
    "mesh_agglomeration.vtk": ("element", "rank", "material"),
}
VIEW_NAMES = tuple(_VIEWS)


def _extents(comm: Comm, frame: Frame) -> dict[int, Extent]:
    """rank → the size of its piece, for the ranks that have cells; the root stands in if none has."""
    extents = comm.allgather(Extent(len(frame.points), len(frame.cells), frame.cells.shape[-1]))
    return {rank: extent for rank, extent in enumerate(extents) if extent.cells} or {0: extents[0]}


def write_frame(comm: Comm, folder: Path, stem: str, frame: Frame, time: float | None = None) -> str:
    """Write STEM.vtu, or if it is large STEM.pvtu with a piece per rank in STEM_pieces. Returns the file's name."""
    folder, extents = Path(folder), _extents(comm, frame)
    piece = standard(frame) if comm.rank in extents else None
    whole, index, pieces_folder = folder / f"{stem}.vtu", folder / f"{stem}.pvtu", folder / f"{stem}_pieces"
    if len(extents) == 1 or sum(extent.cells for extent in extents.values()) <= GATHERED_CELLS:
        pieces = [each for each in comm.gather(piece) if each is not None]
        raw = sum(len(each.cells) for each in pieces) > (GATHERED_CELLS if time is None else _ENCODED_FRAME_CELLS)
        with comm.together():
            if comm.is_root:
                with atomic_path(whole) as partial:
                    write_vtu(partial, pieces, time, raw)
                _remove_with_pieces(pieces_folder, index)
        return whole.name
    # The index goes first and comes back last, so that it never joins the pieces of two runs.
    comm.on_root(lambda: _remove_with_pieces(pieces_folder, index, whole))
    sources = {rank: f"{pieces_folder.name}/rank_{rank}.vtu" for rank in extents}
    try:
        with comm.together():
            if piece is not None:
                with atomic_path(folder / sources[comm.rank]) as partial:
                    write_vtu(partial, [piece], time, raw=True)
        with comm.together():
            if piece is not None and comm.rank == min(extents):
                write_text(index, pvtu_text(piece, time, sources.values()))
    except InputError:
        if comm.is_root:  # the other pieces are of no use, and the disk may be full
            with suppress(InputError):
                _remove_with_pieces(pieces_folder)
        raise
    return index.name


def _remove_with_pieces(pieces_folder: Path, *files: Path) -> None:
    """Whatever else the folder holds is the user's, and stays."""
    remove(*files, *pieces_folder.glob("rank_[0-9]*.vtu"), *pieces_folder.glob(PARTIAL))
    with suppress(OSError):
        pieces_folder.rmdir()


class Series:
    """A time series, solution.pvd, which is valid after every frame. Its frames lie in the folder `frames`.

    A run that continues from `resume_time` keeps the frames up to that time; any other run starts afresh.
    """

    name = "solution.pvd"

    def __init__(self, comm: Comm, folder: Path, resume_time: float | None = None) -> None:
        self._comm, self._folder = comm, Path(folder)
        self._times = comm.on_root(lambda: self._start(resume_time))

    def add(self, time: float, frame: Frame) -> int:
        """Append a frame, and return its number. One at the time of the last, as after a restart, takes its place."""
        time = float(time)
        self._times = {name: earlier for name, earlier in self._times.items() if _before(earlier, time)}
        number = max((int(Path(name).stem.rpartition("_")[2]) for name in self._times), default=-1) + 1
        name = write_frame(self._comm, self._folder / "frames", f"solution_{number:06d}", frame, time)
        self._times[f"frames/{name}"] = time
        self._comm.on_root(lambda: write_text(self._folder / self.name, pvd_text(self._times)))
        return number

    def _start(self, resume_time: float | None) -> dict[str, float]:
        """Remove the frames that are not kept. Returns file → time for the others."""
        path, frames = self._folder / self.name, self._folder / "frames"
        found = {f"{each.parent.name}/{each.name}": each for each in frame_files(self._folder)}
        kept = {}
        if resume_time is not None and found:
            kept = {name: time for name, time in _read_times(path) if name in found and not _before(resume_time, time)}
        if kept:
            write_text(path, pvd_text(kept))
        else:
            remove(path)
        numbers = {frame_number(found[name]) for name in kept}
        remove(*(each for each in found.values() if frame_number(each) not in numbers))
        remove(*frames.glob(PARTIAL))
        return kept


def _before(first: float, second: float) -> bool:
    """Whether the first time is earlier by more than round-off."""
    return first < second - 1e-12 * abs(second)


def _read_times(path: Path) -> list[tuple[str, float]]:
    with suppress(OSError):
        if times := pvd_frames(path.read_bytes()):
            return list(times.items())
    raise InputError(
        f"{path}: cannot be read as a time series. Move it and the folder 'frames' away, and restart again"
    )


def write_mesh_views(comm: Comm, folder: Path, frame: Frame) -> None:
    """Write mesh_partition.vtk and mesh_agglomeration.vtk from the cell data `rank`, `element` and `material`."""
    extents = _extents(comm, frame)
    points, cells, corners = zip(*extents.values())
    pieces = _one_by_one(comm, extents, Frame(frame.points, frame.cells, {}, frame.cell_data))
    with comm.together():
        try:
            if comm.is_root:
                _write_views(Path(folder), Extent(sum(points), sum(cells), corners[0]), pieces)
        finally:
            for _ in pieces:  # the other ranks send, and the root receives even after a failure
                pass


def _one_by_one(comm: Comm, ranks: Iterable[int], frame: Frame) -> Iterator[Frame]:
    """On the root, each of these ranks' pieces in turn, so that it never holds them all."""
    for rank in ranks:
        yield from comm.exchange({0: standard(frame)} if rank == comm.rank else {}).values()


def _write_views(folder: Path, extent: Extent, pieces: Iterator[Frame]) -> None:
    with ExitStack() as stack:
        partials = [stack.enter_context(atomic_path(folder / name)) for name in _VIEWS]
        files = [stack.enter_context(partial.open("wb")) for partial in partials]
        write_legacy(list(zip(files, _VIEWS.values())), extent, pieces)
