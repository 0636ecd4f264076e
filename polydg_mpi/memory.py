"""How much memory this process may still take, and how much it has taken."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")
# By controller, as /proc/self/cgroup names it (version 2 has none): limit, usage, and the prefix of the cache's size.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
UNLIMITED = 2**62


def available_bytes() -> int:
    """The least room that any limit leaves to this process. UNLIMITED where the system tells nothing."""
    return max(0, min(shared_bytes(), _own_room("RLIMIT_AS", "VmSize"), _own_room("RLIMIT_DATA", "VmData")))


def shared_bytes() -> int:
    """The room that the ranks on this node share: that of the machine and the control groups (container, batch job)."""
    return max(0, min([_machine_room(), *_cgroup_rooms()]))


def peak_megabytes() -> float:
    """The most resident memory that this process has had, in units of 2²⁰ bytes; 0 where the system does not tell."""
    # Linux's getrusage would also count the process that started this one.
    with suppress(OSError, ValueError):
        return _entry(_PROC / "self/status", "VmHWM") / 1024
    with suppress(ImportError):
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 1024)
    return 0.0


def resident_megabytes() -> float:
    """The memory that this process has now, or else its peak."""
    with suppress(OSError, ValueError):
        return _entry(_PROC / "self/status", "VmRSS") / 1024
    return peak_megabytes()


def _entry(path: Path, name: str) -> int:
    """The number on the line that starts with this name."""
    match = re.search(rf"^{name}:?\s+(\d+)", path.read_text(), re.MULTILINE)
    if match is None:
        raise ValueError(f"{path} has no {name}")
    return int(match[1])


def _machine_room() -> int:
    with suppress(OSError, ValueError):
        return 1024 * _entry(_PROC / "meminfo", "MemAvailable")
    with suppress(OSError, ValueError, AttributeError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return UNLIMITED


def _cgroup_rooms() -> Iterator[int]:
    """The room in this process's group and in each group above it, since a job's limit is set on a parent."""
    lines = []
    with suppress(OSError):
        lines = (_PROC / "self/cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, name = line.split(":", 2)
        for controller in _CGROUP_FILES.keys() & controllers.split(","):
            limit, usage, prefix = _CGROUP_FILES[controller]
            own = Path(name.lstrip("/"))
            for group in (own, *own.parents):
                folder = _CGROUPS / controller / group
                with suppress(OSError, ValueError):
                    room = int((folder / limit).read_text())
                    with suppress(OSError, ValueError):
                        # Cached files count as used, but are given up on demand.
                        cache = sum(_entry(folder / "memory.stat", f"{prefix}{s}_file") for s in ("active", "inactive"))
                        room -= int((folder / usage).read_text()) - cache
                    yield room


def _own_room(limit: str, usage: str) -> int:
    """The room under a `ulimit`, which holds for each process alone."""
    with suppress(ImportError):
        import resource

        room = resource.getrlimit(getattr(resource, limit))[0]
        if room != resource.RLIM_INFINITY:
            with suppress(OSError, ValueError):
                room -= 1024 * _entry(_PROC / "self/status", usage)
            return room
    return UNLIMITED
