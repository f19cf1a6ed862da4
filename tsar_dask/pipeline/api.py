"""The function that fits a model."""

from collections.abc import Mapping, Sequence
from typing import Any

from tsar_dask.data.location import StorageOptions
from tsar_dask.data.options import ReadOptions
from tsar_dask.data.sources import Source
from tsar_dask.model.answers.groups import Groups
from tsar_dask.model.model import Model
from tsar_dask.model.settings import Settings
from tsar_dask.pipeline.cluster import ClientLike
from tsar_dask.pipeline.engine import run
from tsar_dask.pipeline.fit import fit, open_for_fit


def tsar(
    data: Source,
    past: int | None = None,
    future: int | str | None = None,
    method: str = "auto",
    rank: int | None = None,
    regularization: float | None = None,
    baseline: Mapping[str, float | None] | None = None,
    series_baselines: Mapping[Any, Mapping[str, float | None]] | None = None,
    train_fraction: float = 2 / 3,
    search_width: int = 1,
    client: ClientLike = None,
    *,
    kernel: Mapping[str, float | None] | None = None,
    search_origins: int | None = None,
    screen: bool | None = None,
    timezone: str | None = None,
    holidays: str | Sequence[Any] | Mapping[str, Sequence[Any]] | None = None,
    periods: Mapping[str, Any] | None = None,
    calendar_cells: str | None = None,
    late: Mapping[Any, int] | None = None,
    ahead: Mapping[Any, int] | None = None,
    predictors: Sequence[Any] | None = None,
    lower: float | Mapping[Any, float] | None = None,
    upper: float | Mapping[Any, float] | None = None,
    covariates: Sequence[str] | None = None,
    past_covariates: Sequence[str] | None = None,
    attributes: Sequence[str] | None = None,
    hierarchy: Sequence[Groups] | None = None,
    adapt: bool | None = None,
    eigensolver: str | None = None,
    read: Mapping[str, Any] | None = None,
    storage_options: StorageOptions = None,
) -> Model:
    """Fit a model that forecasts `future` rows. Hyper-parameters that are left out are searched.

    Args:
        data: a wide or long table, an xarray object, or the path, URL or glob of a Zarr store or of table files.
        past: the rows that the Gaussian process sees, and the fewest that a forecast needs. By default by the step.
        future: a number of rows, or a length of time such as "1D", "2W" or "3M".
        method: "auto", or "paper" for the paper's mathematics exactly.
        rank: the number R of directions that the series share.
        regularization: the ridge λ on the kernel.
        baseline: counts such as {"trend": 0, "daily": 3, "weekly": 0, "annual": 0}.
        series_baselines: the same for single series, by name.
        train_fraction: the share of rows that searches fit on; the rest scores them.
        search_width: how far the greedy search looks.
        client: a distributed.Client or a scheduler's address. By default the active client, else this machine.
        kernel: the "level", "pooling" and "shrinkage" of the method "auto".
        search_origins: how many held-out origins score a kernel. By default a sample, and for "paper" all.
        screen: whether wild readings become gaps. By default they do, except for "paper".
        timezone: the zone whose clock the seasons follow, and that times without a zone are in.
        holidays: a country code such as "US" or "DE-BY", a list of dates, or dates by name.
        periods: further seasons by name, such as {"tide": "12.42h"}.
        calendar_cells: "month" or "week", for a baseline of one value per calendar cell instead of harmonics.
        late: by series, how many steps late its values arrive.
        ahead: by series, how many steps ahead its values are known.
        predictors: series that help the others, and are not forecast themselves.
        lower: a bound for all series, or bounds by series. For "auto" it is 0 where a series was never negative.
        upper: the same, from above.
        covariates: further columns of a long table, or variables of a store, whose values are known ahead.
            They hold numbers, True and False, or categories. By default, a store's own; [] for none.
        past_covariates: the same, but known only up to the origin of a forecast.
        attributes: columns with one value for each series, which say which series are alike.
        hierarchy: levels of totals to fit too, and to reconcile the series with. A level is a part of the names, an
            attribute, a list of those, or series by group. The grand total is always one, so [] gives that alone.
        adapt: False for the baseline and the Gaussian process alone, as when `rank` and `regularization` are fixed.
        eigensolver: "eigsh" for exact directions at any width, at the cost of many passes over the residuals.
        read: how to read the source, where that cannot be detected.
        storage_options: passed to fsspec for a URL. They are not kept in the model.
    """
    arguments = locals()
    settings = Settings.parse({name: arguments[name] for name in Settings.model_fields})
    panel, settings, reading = open_for_fit(data, settings, ReadOptions.parse(read), storage_options)
    return Model(run(client, lambda engine: fit(engine, panel, settings, reading)))
