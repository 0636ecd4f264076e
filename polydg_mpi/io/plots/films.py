"""A run in time as a GIF or an MP4 file."""

import shutil
import subprocess
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from polydg_mpi.arrays import Ints
from polydg_mpi.errors import InputError
from polydg_mpi.io.atomic import atomic_path
from polydg_mpi.io.folder import picture_mark

_SECONDS = 8  # a film's length, within the rates below
_SLOWEST, _FASTEST = 2, 25  # frames per second
_LAST_FRAME = 1000  # milliseconds for which a GIF rests before it starts again


def require_format(path: Path) -> None:
    if path.suffix.lower() not in (".gif", ".mp4"):
        raise InputError(f"--film {path}: the name does not tell a film's format. End it in .gif or .mp4")
    if path.suffix.lower() == ".mp4" and not shutil.which("ffmpeg"):
        raise InputError(
            f"--film {path}: MP4 needs the program ffmpeg, which was not found. Install it, or name a .gif"
        )


def write_film(path: Path, pictures: Iterable[Ints], count: int) -> None:
    """Write `count` pictures of (row, column, RGB) bytes, all of one size, each for the same time."""
    rate = float(np.clip(count / _SECONDS, _SLOWEST, _FASTEST))
    (_write_gif if path.suffix.lower() == ".gif" else _write_mp4)(path, iter(pictures), rate)


def _write_gif(path: Path, pictures: Iterator[Ints], rate: float) -> None:
    """All frames share one table of 256 colours, or else what stands still would flicker."""
    from PIL import Image
    from scipy.spatial import KDTree

    packed, samples = [], []
    for picture in pictures:
        packed.append(zlib.compress(codes := _codes(picture), 1))
        # Colours that fill areas, such as the bar's, deserve more of the table than those of edges.
        filling = np.unique(codes[:, 4:][(codes[:, 4:] == codes[:, :-4]) & (codes[:, 4:] == codes[:, 2:-2])])
        others = np.unique(codes)
        samples += [filling] * 4 + [others[:: 1 + len(others) // 2000]]
    chosen = Image.fromarray(_colours(np.concatenate(samples))[None]).quantize(254).getpalette()
    table = np.array([255, 255, 255, 0, 0, 0, *chosen[: 3 * 254]], np.uint8).reshape(-1, 3)

    def frame(data: bytes) -> Any:
        # Pillow's own search is coarse, and turns the white ground grey.
        found, places = np.unique(np.frombuffer(zlib.decompress(data), "<u4"), return_inverse=True)
        image = Image.fromarray(KDTree(table).query(_colours(found))[1].astype(np.uint8)[places].reshape(codes.shape))
        image.putpalette(table.tobytes())
        return image

    frames, durations = map(frame, packed), [10 * round(100 / rate)] * (len(packed) - 1) + [_LAST_FRAME]
    with atomic_path(path) as partial:
        next(frames).save(
            partial, "gif", save_all=True, append_images=frames, duration=durations, loop=0, comment=picture_mark(path)
        )


def _codes(colours: Ints) -> Ints:
    """(...,) one number for each of (..., RGB) bytes."""
    return colours @ np.array([1, 1 << 8, 1 << 16], "<u4")


def _colours(codes: Ints) -> Ints:
    return codes.astype("<u4").view(np.uint8).reshape(-1, 4)[:, :3]


def _write_mp4(path: Path, pictures: Iterator[Ints], rate: float) -> None:
    first = next(pictures)
    size = f"{first.shape[1]}x{first.shape[0]}"
    source = ["-f", "rawvideo", "-pix_fmt", "rgb24", "-s", size, "-r", f"{rate:g}", "-i", "-"]
    # Players want even sides, and this pixel format.
    form = ["-vf", "pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white", "-pix_fmt", "yuv420p", "-r", str(_FASTEST)]
    with atomic_path(path) as partial, tempfile.TemporaryFile() as log:
        command = ["ffmpeg", "-y", "-loglevel", "error", *source, *form, f"file:{partial}"]
        with (
            suppress(BrokenPipeError),  # its own message says why
            subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log) as process,
        ):
            assert process.stdin
            for picture in chain([first], pictures):
                process.stdin.write(picture.tobytes())
        if process.wait():
            log.seek(0)
            cause = log.read().decode(errors="replace").strip().rpartition("\n")[2] or f"status {process.returncode}"
            raise InputError(f"{path}: ffmpeg failed: {cause}. Name a .gif instead")
