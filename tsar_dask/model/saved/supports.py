"""A model's support as arrays of numbers."""

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.support.closures import Closures
from tsar_dask.core.support.cycles import Cycle
from tsar_dask.core.support.support import Hours, Schedule, Support, Traits

WORD = np.dtype("<u4")  # a float holds that many packed phases exactly
PACKED = ("closed", "absent")


def arrays_of(support: Support | None) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the arrays that have a row for each series, and the others."""
    if support is None:
        return {}, {}
    by_series = support.own.arrays()
    by_series |= by_series.pop("schedule").arrays()
    for name in PACKED:
        padded = np.pad(by_series[name], ((0, 0), (0, -by_series[name].shape[1] % WORD.itemsize)))
        by_series[name] = np.ascontiguousarray(padded).view(WORD)
    shared = {"absent": support.hours.absent}
    for each in support.hours.closures:
        shared |= {f"{each.cycle.name}/shares": np.concatenate(each.shares), f"{each.cycle.name}/shut": each.shut}
    return _within("support", by_series), _within("hours", shared)


def restored(fields: dict[str, Array], cycles: tuple[Cycle, ...]) -> Support | None:
    if "hours/absent" not in fields:
        return None

    def own(name: str, kind: type = float) -> Array:
        return fields[f"support/{name}"].astype(kind)

    def packed(name: str, phases: int) -> Array:
        return np.ascontiguousarray(fields[f"support/{name}"], WORD).view(np.uint8)[:, : -(-phases // 8)]

    closures = []
    for cycle in cycles:
        shares = np.split(fields[f"hours/{cycle.name}/shares"], np.cumsum(cycle.periods)[:-1])
        closures.append(Closures(cycle, tuple(shares), fields[f"hours/{cycle.name}/shut"].astype(np.int64)))
    hours = Hours(tuple(closures), fields["hours/absent"].astype(bool))
    closed = packed("closed", sum(cycle.phases for cycle in cycles))
    traits = Traits(
        schedule=Schedule(own("launch", np.int64), closed, own("sale_rates"), own("is_solar", bool)),
        absent=packed("absent", len(hours.absent)),
        last_reading=own("last_reading", np.int64),
        longest_gap=own("longest_gap", np.int64),
        is_count=own("is_count", bool),
        ceiling=own("ceiling"),
        record=own("record"),
        room=own("room"),
    )
    return Support(hours, traits)


def _within(folder: str, arrays: dict[str, Array]) -> dict[str, Array]:
    return {f"{folder}/{name}": array for name, array in arrays.items()}
