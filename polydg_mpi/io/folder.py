"""The result folder: one run at a time, which files are a run's, and its small text files."""

import csv
import errno
import json
import math
import os
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from polydg_mpi.errors import InputError
from polydg_mpi.io.atomic import atomic_path, write_text, writing
from polydg_mpi.monitor import Monitor
from polydg_mpi.parallel import Comm

PARTIAL = ".partial-*"
"""What a killed run may leave behind; see `atomic_path`."""

_LEDGER = ".written"
"""name → stamp of what the last run wrote; the stamp is null for a file that may still change."""
_SERIES = ("run.log", "solution.pvd", "frames")  # a restart adds to these
_SAMPLE = 1 << 16
# How the files of a release that kept no ledger begin.
_OPENINGS = {
    "run.log": b"polydg ",
    "errors.csv": b"degree,h,dofs,",
    "probes.csv": b"time,",
    "adaptivity.csv": b"step,time,dofs,",
    **dict.fromkeys(["solution.vtu", "solution.pvtu", "solution.pvd"], b"<"),
}
_OLD_PICTURES = (
    r"(u|phi_e|error|activation|apd|elements|degrees|probes|adaptivity)(_slices|_series)?(_t[\d.e+-]+)?\.png"
)
_OLD_PICTURE_MARKS = (b"Software\0Matplotlib", b"pHYs\0\0\x17\x12")  # at 150 dots per inch


@contextmanager
def result_folder(comm: Comm, path: str | Path, monitor: Monitor | None = None) -> Iterator[Path]:
    """Create the folder and keep other runs out of it. Entering is collective.

    The lock is the operating system's, so it ends with the process however that ends.
    """
    folder = Path(path)
    with ExitStack() as held:
        with comm.together():
            if comm.is_root:
                if os.path.isfile(folder):
                    raise InputError(f"{folder}: this is a file, not a folder. Choose another with --out")
                with writing(folder):
                    folder.mkdir(parents=True, exist_ok=True)
                    tempfile.TemporaryFile(dir=folder).close()
                    lock = held.enter_context((folder / ".lock").open("ab"))
                if not _take_lock(lock.fileno(), folder) and monitor is not None:
                    monitor.notice(f"{folder}: this file system has no locks, so see that no other run writes there")
                remove(*folder.glob(PARTIAL))
        yield folder


def _take_lock(descriptor: int, folder: Path) -> bool:
    """False where locks do not exist."""
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except ImportError:
        return False
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise InputError(
                f"{folder}: another run is writing to this folder. Wait for it to end, or choose another with --out"
            ) from None
        return False
    return True


def frame_files(folder: Path) -> list[Path]:
    """The frames of a time series in this result folder, their folders of pieces, and their images."""
    found = [*folder.glob("frames/solution_*"), *folder.glob("images/*_*")]
    return [path for path in found if frame_number(path) is not None]


def frame_number(path: Path) -> int | None:
    """That of one of the `frame_files`; None for any other file."""
    patterns = {"frames": r"solution_(\d{6,})(\.p?vtu|_pieces)", "images": r".+_(0\d{5})\.(nii|nii\.gz|mg[zh]|nrrd)"}
    return int(found[1]) if (found := re.fullmatch(patterns[path.parent.name], path.name)) else None


def picture_mark(path: Path) -> str:
    """What a picture of a result says of itself. It has the name, so a copy that the user renames is the user's."""
    return f"polydg plot {path.name};"


def is_our_picture(path: Path) -> bool:
    head = _head(path)
    if b"polydg plot " in head:
        return picture_mark(path).encode() in head
    older = re.fullmatch(_OLD_PICTURES, path.name) and all(mark in head for mark in _OLD_PICTURE_MARKS)
    return bool(older) and (path.parent / ".lock").exists()


def require_not_input(paths: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse to replace a file that the run has read."""
    read = {os.path.realpath(path) for path in inputs}
    for path in paths:
        if any(Path(each).is_relative_to(os.path.realpath(path)) for each in read):
            raise InputError(
                f"{path}: this run reads this file, and would replace or remove it. Copy it to another name and read "
                "that, or choose another folder with --out"
            )


def take_over(
    folder: Path, wanted: Sequence[str], replaced: Sequence[str], inputs: Sequence[Path], resumed: bool
) -> None:
    """Remove an earlier run's results and note the names of this run's, on the calling rank.

    Nothing is touched if an input would be lost, or if a `wanted` name is that of a file which no run wrote.
    The names in `replaced` are written whoever has them. A `resumed` run keeps the log and the time series.
    """
    earlier = _earlier_names(folder, resumed)
    kept = [name for name in earlier if resumed and name in _SERIES]
    old = _paths(folder, sorted(set(earlier) - set(kept), key=lambda name: name != "summary.json"))
    require_not_input([*old, *_paths(folder, wanted)], inputs)
    if foreign := _paths(folder, [name for name in wanted if name not in earlier]):
        raise InputError(
            f"{foreign[0]}: this run would replace this file, which is not as an earlier run left it. Move it away, or "
            "choose another folder with --out"
        )
    remove(*old, *filter(is_our_picture, [*folder.glob("*.png"), *folder.glob("*.gif")]))
    write_text(folder / _LEDGER, json.dumps(dict.fromkeys([*kept, *wanted, *replaced])))


def claim(folder: Path, name: str) -> bool:
    """Note a further name of this run's, unless a file that is not its own has that name."""
    ledger = _json(folder / _LEDGER)
    if name not in ledger and os.path.lexists(folder / name):
        return False
    write_text(folder / _LEDGER, json.dumps(ledger | {name: None}))
    return True


def seal(folder: Path) -> None:
    """At a run's end, note what its files hold, so that one which the user later puts in their place is told apart."""
    with suppress(InputError):  # the names alone still serve
        names = [name for name in _json(folder / _LEDGER) if _paths(folder, [name])]
        stamps = {name: None if name in _SERIES else _stamp(folder / name) for name in names}
        write_text(folder / _LEDGER, json.dumps(stamps))


def _paths(folder: Path, names: Iterable[str]) -> list[Path]:
    """What exists under these names; of the folder `frames`, only the frames."""
    paths = (path for name in names for path in (frame_files(folder) if name == "frames" else [folder / name]))
    return [path for path in paths if os.path.lexists(path)]


def _earlier_names(folder: Path, resumed: bool) -> list[str]:
    ledger, summary = _json(folder / _LEDGER), _json(folder / "summary.json")
    inside = [name for name in ledger if Path(name).parts and not Path(name).anchor and ".." not in Path(name).parts]
    listed = [name for name in inside if ledger[name] in (None, _stamp(folder / name))]
    finished = isinstance(summary.get("files"), dict) and "settings" in summary
    if (folder / _LEDGER).exists() and (not finished or "summary.json" in listed):
        return listed
    # An earlier release wrote here, or the folder was copied without its hidden files.
    names = [name for name, opening in _OPENINGS.items() if _head(folder / name).startswith(opening)]
    if finished:
        names = ["summary.json", *(name for name in names if name in ("run.log", *summary["files"].values()))]
    elif not (resumed or "run.log" in names or frame_files(folder) or any(folder.glob("checkpoints/step-*"))):
        return []
    return names + ["frames"] * ("solution.pvd" in names) + ["solution_pieces"] * ("solution.pvtu" in names)


def _json(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        if isinstance(content := json.loads(path.read_bytes()), dict):
            return content
    return {}


def _head(path: Path) -> bytes:
    with suppress(OSError), path.open("rb") as file:
        return file.read(1024)
    return b""


def _stamp(path: Path) -> str | None:
    """The size, and a checksum of both ends. Unlike a date it survives copying."""
    with suppress(OSError), path.open("rb") as file:
        size, checksum = os.fstat(file.fileno()).st_size, zlib.crc32(file.read(_SAMPLE))
        file.seek(max(size - _SAMPLE, 0))
        return f"{size} {zlib.crc32(file.read(), checksum):x}"
    return None


def remove(*paths: Path) -> None:
    """Delete those of these files and folders that exist."""
    for path in paths:
        with writing(path):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            elif os.path.lexists(path):
                path.unlink()


def write_table(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write CSV from the calling rank. Numbers keep all their digits, and None is an empty field."""
    with atomic_path(Path(path)) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_field, header))
        writer.writerows(map(_field, row) for row in rows)


def _field(value: Any) -> Any:
    if isinstance(value, str):
        text = "".join(letter if letter.isprintable() else " " for letter in value)
        # A spreadsheet would run such a name as a formula.
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return value.item() if isinstance(value, np.generic) else value


def write_summary(path: Path, summary: Mapping[str, Any]) -> None:
    """Write strict JSON from the calling rank. NumPy values become plain ones, and non-finite numbers null."""
    write_text(Path(path), json.dumps(_plain(summary), indent=2, allow_nan=False) + "\n")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value
