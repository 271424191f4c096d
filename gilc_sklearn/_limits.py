"""The largest jobs accepted, and the check that one fits in memory."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

MAX_NSIDE = 16384
MAX_CHANNELS = 2048
MAX_NESTING = 8  # of lists and tables in a run file, which needs five
MAX_SOURCES = 10**7  # in a catalogue


def _group_limits() -> Iterator[int]:
    """Yield the limits of this process's control groups, and of all above them.

    A container's is at the root, and a batch job's some levels down.
    """
    try:
        entries = [
            line.split(":", 2)
            for line in Path("/proc/self/cgroup").read_text().splitlines()
        ]
    except OSError:
        return
    for _, controllers, group in entries:
        if controllers and "memory" not in controllers.split(","):
            continue
        root = Path("/sys/fs/cgroup", "memory" if controllers else "")
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for level in (Path(group), *Path(group).parents):
            with suppress(OSError, ValueError):  # no limit at this level
                yield int((root / str(level).lstrip("/") / name).read_text())


def available_memory() -> float:
    """Return the bytes that this process can still take."""
    process = psutil.Process()
    used = process.memory_info()
    room = [float(psutil.virtual_memory().available)]
    room += [limit - used.rss for limit in _group_limits()]
    if hasattr(psutil, "RLIMIT_AS"):
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit > 0:
            room.append(limit - used.vms)
    return min(room)


def check_memory(needed: float, job: str, mend: str) -> None:
    available = available_memory()
    if needed > available:
        raise MemoryError(
            f"{job} needs about {needed / 1e9:.1f} GB of memory, but only "
            f"{available / 1e9:.1f} GB is free. {mend}"
        )
