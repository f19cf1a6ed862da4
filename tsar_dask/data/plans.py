"""A plan: future values of covariates, and perhaps of the series, from a table of their own, laid over a panel's."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tsar_dask.core.arrays import Array
from tsar_dask.data.notes import warn
from tsar_dask.data.panel import Columns, Panel, match_respelled
from tsar_dask.errors import TsarError, listing

EVERY_SERIES = "all series"  # the name that a plan without names is read under


@dataclass(frozen=True)
class Laid:
    """A panel's values, for other columns and rows than its own. A column of −1 is all gaps."""

    panel: Panel
    columns: Array
    first_row: int = 0  # of the panel
    below: "Laid | None" = None  # shows through its gaps
    chunks: tuple[int, int] = (1, 1)

    def read(self, columns: Columns, rows: slice) -> Array:
        values = self.panel.read_or_gaps(
            self.columns[columns], slice(rows.start - self.first_row, rows.stop - self.first_row)
        )
        return values if self.below is None else np.where(np.isnan(values), self.below.read(columns, rows), values)


def plan_columns(plan: Panel, names: pd.Index) -> Array:
    """Return the plan's column for each series, or −1."""
    if plan.names.tolist() == [EVERY_SERIES]:
        return np.zeros(len(names), dtype=int)
    return match_respelled(names, plan.names)


def planned(panel: Panel, plan: Panel, rows: slice, new_series: bool | None) -> Panel:
    """Lay the plan over the panel's covariates, from the first of the `rows` that are to be forecast."""
    if (first_row := panel.grid.row_of(plan.grid)) is None:
        raise TsarError(f"The plan has a step of {plan.grid}, off the model's grid of {panel.grid}. Resample it.")
    if first_row >= rows.stop or first_row + plan.rows <= rows.start:
        raise TsarError(
            f"The plan runs from {plan.grid.time(0)} to {plan.grid.time(plan.rows - 1)}, and the forecast from "
            f"{panel.grid.time(rows.start)} to {panel.grid.time(rows.stop - 1)}. Give a plan for those times."
        )
    plan, for_all = plan.between(rows.start - first_row, plan.rows), plan.names.tolist() == [EVERY_SERIES]
    new = np.zeros(0, dtype=int) if for_all else np.flatnonzero(match_respelled(plan.names, panel.names) < 0)
    message = f"The data lacks {len(new):,} series of the plan ({listing(plan.names[new])})"
    cure = "Name them by the data's own columns, or if they are yet to launch give new_series=True (--new-series)."
    if len(new) == len(plan.names) and not new_series:  # as likely named in another way
        raise TsarError(f"{message}, which has no others. {cure}")
    if len(new) and new_series is False:
        warn(f"{message}, whose plan is not used. {cure}")
        new = new[:0]
    names, count = panel.names.append(plan.names[new]) if len(new) else panel.names, len(panel.names)
    data_columns = np.r_[np.arange(count), np.full(len(new), -1)]
    columns = plan_columns(plan, names)

    covariates = {name: Laid(panel.layer(name), data_columns) for name in panel.covariates}
    for name in covariates.keys() & plan.covariates.keys():
        covariates[name] = Laid(plan.layer(name), columns, rows.start, covariates[name])
    attributes = {
        name: np.r_[
            panel.attributes.get(name, [""] * count), plan.attributes.get(name, np.full(len(plan.names), ""))[new]
        ]
        for name in panel.attributes.keys() | plan.attributes.keys()
    }
    labels = {name: {**panel.labels.get(name, {}), **plan.labels.get(name, {})} for name in covariates}
    length = max(panel.rows, rows.start + plan.rows)
    laid = {
        "values": Laid(panel.layer(), data_columns),
        "covariates": covariates,
        "places": np.arange(length),
        "columns": None,
    }
    return replace(panel, names=names, rows=length, attributes=attributes, labels=labels, **laid)  # type: ignore[arg-type]
