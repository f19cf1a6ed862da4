"""The memory and the cores that this process may really use.

Dask's own figures miss the nested control group of a Slurm job or a systemd unit, and predicting cannot import them.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path

import psutil

from tsar_dask.errors import TsarError

MEMBERSHIPS, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
USABLE, SURELY_FITTING = 0.7, 1 << 22  # a share of memory, and so many numbers


def machine_memory() -> int:
    """Return the least of the machine's memory and the limits of this container, job and process, in bytes."""
    limits = [psutil.virtual_memory().total, *_group_limits(), *_job_limits(), *_process_limits()]
    return min(limit for limit in limits if limit > 0)


def refuse_beyond_memory(what: str, numbers: int, argument: str, value: int, other_cure: str = "") -> None:
    """Refuse work whose `numbers` grow with an argument, and name a value of it that fits."""
    if numbers > SURELY_FITTING and 8 * numbers > (room := USABLE * _spare_memory()):
        most = int(value * room / (8 * numbers) / 2)
        cures = (
            ", or ".join(filter(None, [f"give {argument} up to {most:,}" * (most > 0), other_cure])) or "ask for less"
        )
        raise TsarError(
            f"{what} would need {8 * numbers / 2**30:,.1f} GiB with {argument} = {value:,}, and this machine can spare "
            f"{room / 2**30:,.1f} GiB. {cures[0].upper()}{cures[1:]}."
        )


def machine_cores() -> int:
    """Return the least of the cores that this process may run on, and its container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(limit for limit in (allowed, *_group_quotas()) if limit > 0)


def _spare_memory() -> int:
    """Much of what a process holds may be freed memory, which it would use again."""
    memory = machine_memory()
    return max(memory - psutil.Process().memory_info().rss, memory // 2)


def _groups(controller: str) -> Iterator[Path]:
    lines = MEMBERSHIPS.read_text().splitlines() if MEMBERSHIPS.exists() else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            yield from (GROUPS / controllers / folder for folder in (group, *group.parents))


def _group_limits() -> Iterator[int]:
    for group, name in product(_groups("memory"), ("memory.max", "memory.high", "memory.limit_in_bytes")):
        with suppress(OSError, ValueError):  # absent, or "max"
            yield int((group / name).read_text())


def _group_quotas() -> Iterator[int]:
    for group, names in product(_groups("cpu"), (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"])):
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((group / name).read_text() for name in names).split())
            yield math.ceil(quota / period)


def _job_limits() -> Iterator[int]:
    with suppress(KeyError, ValueError):
        yield int(os.environ["SLURM_MEM_PER_NODE"]) << 20
    with suppress(KeyError, ValueError):
        yield int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"]) << 20


def _process_limits() -> Iterator[int]:
    with suppress(ImportError):  # Windows
        import resource

        yield resource.getrlimit(resource.RLIMIT_RSS)[0]
        if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            # Libraries and threads' stacks take a gigabyte or more of addresses that hold no data.
            held = psutil.Process().memory_info()
            yield max(addresses - (held.vms - held.rss), held.rss)
