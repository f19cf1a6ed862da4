"""The memory that this process may really use.

Dask's own figure misses the nested control group of a Slurm job or a systemd unit, and predicting cannot import it.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

MEMBERSHIPS, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def machine_memory() -> int:
    """Return the least of the machine's memory and the limits of this container, job and process, in bytes."""
    limits = [psutil.virtual_memory().total, *_group_limits(), *_job_limits(), *_process_limits()]
    return min(limit for limit in limits if limit > 0)


def _group_limits() -> Iterator[int]:
    lines = MEMBERSHIPS.read_text().splitlines() if MEMBERSHIPS.exists() else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
                with suppress(OSError, ValueError):  # absent, or "max"
                    yield int((GROUPS / controllers / folder / name).read_text())


def _job_limits() -> Iterator[int]:
    with suppress(KeyError, ValueError):
        yield int(os.environ["SLURM_MEM_PER_NODE"]) << 20
    with suppress(KeyError, ValueError):
        yield int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"]) << 20


def _process_limits() -> Iterator[int]:
    with suppress(ImportError):  # Windows
        import resource

        yield from (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_RSS, resource.RLIMIT_AS))
