"""The largest jobs accepted, and the check that one fits in memory."""

from pathlib import Path

import psutil

MAX_NSIDE = 16384
MAX_CHANNELS = 2048

_CGROUP_LIMITS = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)


def available_memory() -> float:
    """Return the bytes that this process can still take."""
    process = psutil.Process()
    used = process.memory_info()
    room = [float(psutil.virtual_memory().available)]
    for path in _CGROUP_LIMITS:
        try:
            room.append(int(Path(path).read_text()) - used.rss)
        except (OSError, ValueError):
            continue  # no such container limit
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
