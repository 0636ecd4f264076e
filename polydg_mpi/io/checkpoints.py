"""Checkpoints that continue on any number of ranks.

A checkpoint is a folder, step-NUMBER, which appears by one rename. Its manifest.json holds the format version, the
identity of the case, the caller's header, and the name and CRC-32 of each block. A block is a file of
little-endian 8-byte numbers: the global ids of some elements, then for each array its counts and its values.
"""

import json
import os
import re
import shutil
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import count, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from polydg_mpi.arrays import Ints, Ragged, run_starts
from polydg_mpi.errors import InputError, PolyDGError, on_all_ranks
from polydg_mpi.io.atomic import writing
from polydg_mpi.io.folder import PARTIAL, remove
from polydg_mpi.monitor import Monitor
from polydg_mpi.parallel import Comm, by_rank, find_owners, positions

FORMAT_VERSION = 5
KEPT = 3
BLOCK_VALUES = 1 << 22
"""About this many values make a block, so that several ranks can share the reading of what one rank wrote."""

_Rows = tuple[Ints, dict[str, Ragged]]
"""(element,) global ids, and those elements' arrays."""


class _Damaged(PolyDGError):
    """A checkpoint is not as it was written."""


class Checkpoints:
    """The checkpoints in one folder. All methods are collective.

    One object serves a run: it calls `protect` or `load` first, then `save`.
    `identity` is what must not change between a run and its continuation, as name → text; messages use the names.
    `remedies` has, by those names, any better advice than to restore the value.
    """

    def __init__(
        self, comm: Comm, folder: Path, identity: Mapping[str, str], remedies: Mapping[str, str] | None = None
    ) -> None:
        self.comm, self.folder, self.identity = comm, Path(folder), dict(identity)
        self._remedies = remedies or {}
        self._own: set[Path] = set()  # the checkpoints that this run wrote or continues, and so may drop

    def protect(self, monitor: Monitor) -> None:
        """Before a run that starts afresh: move the checkpoints of an earlier one out of the way."""
        place = self.comm.on_root(lambda: self._set_aside(self._entries(), "previous"))
        if place is not None:
            monitor.notice(
                f"{self.folder}: the checkpoints of an earlier run were moved to {place}. To continue that run, move "
                "them back and use --restart"
            )

    def save(
        self, step: int, time: float, element_ids: Ints, header: Mapping[str, Any], arrays: Mapping[str, Ragged]
    ) -> None:
        """Write a checkpoint and drop old ones. The header is the root's; all ranks pass arrays of the same names."""
        entry = self.folder / f"step-{step:09d}"
        partial = entry.with_name(PARTIAL.replace("*", entry.name))
        try:
            self.comm.on_root(lambda: self._prepare(partial))
            with self.comm.together(), writing(entry):
                blocks = [
                    _write_block(partial / f"rank-{self.comm.rank}-{number}.bin", rows)
                    for number, rows in enumerate(_blocks(element_ids, arrays))
                ]
            manifest = {
                "format_version": FORMAT_VERSION,
                "identity": self.identity,
                "step": int(step),
                "time": float(time),
                "header": header,
                "arrays": sorted(arrays),
                "elements": _fingerprint(self.comm, element_ids),
                "blocks": [block for share in self.comm.gather(blocks) for block in share],
            }
            self.comm.on_root(lambda: self._publish(manifest, partial, entry))
            self._own.add(entry)
        finally:
            if self.comm.is_root:
                shutil.rmtree(partial, ignore_errors=True)

    def load(self, element_ids: Ints, monitor: Monitor) -> tuple[int, float, dict[str, Any], dict[str, Ragged]]:
        """Step, time, header and arrays of the newest sound checkpoint, for the elements that this rank owns."""
        entries, faults = self.comm.on_root(self._entries), []
        for entry in entries:
            try:
                manifest, arrays = self._read(entry, np.asarray(element_ids, np.int64))
                break
            except _Damaged as fault:
                faults.append(f"{entry.name} ({fault})")
        else:
            cause = f"every checkpoint is damaged: {', '.join(faults)}" if faults else "there is no checkpoint"
            remedy = "Check --out and BKPFILE, or run without --restart (RESTART sets the time between checkpoints)"
            raise on_all_ranks(InputError(f"{self.folder}: cannot restart, since {cause}. {remedy}"))
        if faults:
            # Left in place, they would count among the newest and push sound ones out.
            place = self.comm.on_root(lambda: self._set_aside(entries[: len(faults)], "damaged"))
            monitor.notice(
                f"{self.folder}: continuing from the older checkpoint {entry.name}. Damaged, and moved to {place}: "
                + ", ".join(faults)
            )
        self._own = set(entries[len(faults) :])
        return manifest["step"], manifest["time"], manifest["header"], arrays

    def _entries(self) -> list[Path]:
        """The newest first. Whatever else the folder holds is not ours."""
        found = [path for path in self.folder.glob("step-*") if re.fullmatch("step-[0-9]{9,}", path.name)]
        return sorted(found, key=lambda path: -int(path.name.removeprefix("step-")))

    def _set_aside(self, entries: list[Path], reason: str) -> Path | None:
        """Move these checkpoints to a new folder beside ours, and return that."""
        if not entries:
            return None
        folder = Path(os.path.abspath(self.folder))
        places = (folder.parent / f"{folder.name}-{reason}-{number}" for number in count(1))
        place = next(place for place in places if not os.path.lexists(place))
        with writing(place):
            place.mkdir()
            for entry in entries:
                shutil.move(entry, place / entry.name)
        return place

    def _prepare(self, partial: Path) -> None:
        if foreign := [entry.name for entry in self._entries() if entry not in self._own]:
            raise InputError(
                f"{self.folder}: another run has written the checkpoint {foreign[0]} here. Give each run its own "
                "folder with BKPFILE"
            )
        remove(*self.folder.glob(PARTIAL.replace("*", "step-*")))
        with writing(self.folder):
            partial.mkdir(parents=True)

    def _publish(self, manifest: dict[str, Any], partial: Path, entry: Path) -> None:
        manifest = json.loads(json.dumps(manifest, default=lambda value: value.tolist()))
        text = json.dumps(manifest | {"checksum": _checksum(manifest)}, indent=1)
        # Old entries are renamed before they are deleted, so that a kill leaves none half gone.
        outgoing = partial.with_name(f"{partial.name}-old")
        with writing(entry):
            _write_durably(partial / "manifest.json", [text.encode()])
            _sync_folder(partial)
            if entry.exists():
                entry.rename(outgoing)
            partial.rename(entry)
            _sync_folder(self.folder)
            remove(outgoing)
            for old in self._entries()[KEPT:]:
                if old != entry:
                    remove(old.rename(outgoing))

    def _read(self, entry: Path, element_ids: Ints) -> tuple[dict[str, Any], dict[str, Ragged]]:
        comm = self.comm
        manifest = comm.on_root(lambda: _read_manifest(entry))
        found = manifest["identity"] | {"set of elements": manifest["elements"]}
        wanted = self.identity | {"set of elements": _fingerprint(comm, element_ids)}
        names = manifest["arrays"]
        with comm.together():
            for key in (*self.identity, *found):
                if found.get(key) != wanted.get(key):
                    raise InputError(
                        f"{entry}: this checkpoint is of another case: its {key} is {found.get(key, 'not set')}, but "
                        f"this run's is {wanted.get(key, 'not set')}. {self._remedies.get(key, 'Restore that')}, "
                        "or run without --restart"
                    )
            ids, arrays = _join(
                [_read_block(entry, b, names) for b in manifest["blocks"][comm.rank :: comm.size]], names
            )
        owners = by_rank(find_owners(comm, element_ids, ids))
        arrived = comm.exchange({rank: _take(ids, arrays, rows) for rank, rows in owners.items()})
        ids, arrays = _join(list(arrived.values()), names)
        return manifest, _take(ids, arrays, positions(ids, element_ids))[1]


def _write_durably(path: Path, parts: Iterable[bytes | memoryview]) -> int:
    """Returns the CRC-32 of the file, once it is on the disk."""
    checksum = 0
    with path.open("wb") as file:
        for part in parts:
            file.write(part)
            checksum = zlib.crc32(part, checksum)
        file.flush()
        os.fsync(file.fileno())
    return checksum


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # some file systems cannot
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _checksum(manifest: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(manifest, sort_keys=True).encode())


def _fingerprint(comm: Comm, element_ids: Ints) -> str:
    """Names the set of all ranks' ids, whatever their order and their owners."""
    mixed = (np.asarray(element_ids).astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    size, digest = comm.sum(np.array([len(mixed), (mixed >> np.uint64(32)).sum()], np.int64))
    return f"{size} with digest {digest:x}"


def _take(ids: Ints, arrays: Mapping[str, Ragged], rows: Ints) -> _Rows:
    return ids[rows], {name: array.take(rows) for name, array in arrays.items()}


def _join(parts: list[_Rows], names: list[str]) -> _Rows:
    none = np.zeros(0, np.int64)
    parts = parts or [(none, {name: Ragged(none, np.zeros(0)) for name in names})]
    joined = {name: Ragged(*map(np.concatenate, zip(*(arrays[name] for _, arrays in parts)))) for name in names}
    return np.concatenate([ids for ids, _ in parts]), joined


def _blocks(ids: Ints, arrays: Mapping[str, Ragged]) -> Iterator[_Rows]:
    ids = np.asarray(ids)
    sizes = sum((array.counts for array in arrays.values()), np.ones(len(ids), np.int64))
    starts = run_starts(np.cumsum(sizes) // BLOCK_VALUES)
    for first, last in pairwise(starts):
        yield _take(ids, arrays, np.arange(first, last))


def _write_block(path: Path, rows: _Rows) -> dict[str, Any]:
    ids, arrays = rows
    parts = [np.ascontiguousarray(ids, "<i8")]
    for name in sorted(arrays):
        parts += [np.ascontiguousarray(arrays[name].counts, "<i8"), np.ascontiguousarray(arrays[name].values, "<f8")]
    return {"file": path.name, "elements": len(ids), "crc32": _write_durably(path, (part.data for part in parts))}


def _read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise _Damaged(f"{path.name}: {error.strerror}") from None


def _read_block(entry: Path, block: Mapping[str, Any], names: list[str]) -> _Rows:
    data, size = _read_bytes(entry / block["file"]), block["elements"]
    if zlib.crc32(data) != block["crc32"]:
        raise _Damaged(f"{block['file']} has a wrong checksum")
    words, arrays = np.frombuffer(data, "<i8"), {}
    ids, words = np.split(words, [size])
    for name in names:
        counts, values, words = np.split(words, [size, size + words[:size].sum()])
        arrays[name] = Ragged(counts, values.view("<f8"))
    return ids, arrays


def _read_manifest(entry: Path) -> dict[str, Any]:
    try:
        manifest = json.loads(_read_bytes(entry / "manifest.json"))
        if manifest["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{entry}: this checkpoint has format version {manifest['format_version']}, and this program reads up "
                f"to {FORMAT_VERSION}. Continue with the newer polydg-mpi that wrote it"
            )
        if manifest.pop("checksum") == _checksum(manifest):
            return manifest
    except (ValueError, KeyError, TypeError):
        raise _Damaged("manifest.json is broken") from None
    raise _Damaged("manifest.json has a wrong checksum")
