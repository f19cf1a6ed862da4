"""What a blend starts from."""

from dataclasses import dataclass

from tsar_dask.core.arrays import Array


@dataclass(frozen=True)
class Context:
    """Forecasts that are to be made, one for each case, in the series' own units."""

    values: Array  # (cases, rows) up to the origin
    past_baseline: Array  # (cases, rows)
    baseline: Array  # (cases, steps)
    process: Array  # (cases, steps): the Gaussian process's forecast
    process_level: Array  # (cases,): its mean departure from the baseline, over the whole horizon
    error_scale: Array  # (cases, steps): the size of the residuals in the fit
    sigma: Array  # (cases,): the same, over all seasons
    events: Array  # (cases, steps): what holidays and covariates add to all of the above
    floor: Array  # (cases, steps): the least that a forecast can be
    steps: Array  # from 0, within the horizon
