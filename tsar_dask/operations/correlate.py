"""The paper's pairwise lag correlations, written to a store tile by tile."""

import shutil
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.process.autocovariance import lag_correlations
from tsar_dask.data.location import Location, PathLike, StorageOptions
from tsar_dask.data.options import Options, ReadOptions
from tsar_dask.data.panel import find_series, refuse_repeated
from tsar_dask.data.sources import Source
from tsar_dask.data.store.changes import Change
from tsar_dask.data.store.documents import stamp
from tsar_dask.data.store.draft import Draft, Spec
from tsar_dask.data.store.writing import commit_new, create_group
from tsar_dask.errors import TsarError
from tsar_dask.model.settings import Count, Settings
from tsar_dask.pipeline.baselines import fit_baselines
from tsar_dask.pipeline.blocks import value_blocks
from tsar_dask.pipeline.cluster import ClientLike
from tsar_dask.pipeline.engine import Engine, run, task
from tsar_dask.pipeline.fit import open_for_fit
from tsar_dask.pipeline.pairwise_kernel import tile_width
from tsar_dask.pipeline.plan import make_plan
from tsar_dask.pipeline.shared_design import share_design

FORMAT_VERSION = 1
MOST_BYTES = 1 << 40


class Request(Options):
    max_lag: Count
    series: list[str | int] | None = None


def correlate(
    data: Source,
    output: PathLike,
    max_lag: int,
    series: Sequence[Any] | None = None,
    *,
    baseline: Mapping[str, float | None] | None = None,
    client: ClientLike = None,
    read: Mapping[str, Any] | None = None,
    storage_options: StorageOptions = None,
) -> None:
    """Write `correlation(lag, series, other)`: `series` at t with `other` at t + lag, for lags up to ±`max_lag`.

    These are the paper's coefficients: of normalized residuals, over the cells that both series observe.
    """
    request, location = Request.parse({"max_lag": max_lag, "series": series}), Location.of(output, storage_options)
    lags = request.max_lag + 1
    only_baselines = {"method": "paper", "past": 1, "future": 1, "rank": 0, "regularization": 1}
    settings = Settings.parse(only_baselines | {"baseline": baseline, "covariates": []})
    panel, *_ = open_for_fit(data, settings, ReadOptions.parse(read), storage_options)
    refuse_repeated(request.series or (), "series")
    # A selection is cut into blocks of one width, which the output's chunks then match.
    panel = panel.select(find_series(request.series or panel.names, panel.names, "series"))
    if lags > panel.rows:
        raise TsarError(f"max_lag cannot be {max_lag} with {panel.rows:,} rows. Use a smaller one.")
    count, (plan, fixed) = len(panel.names), make_plan(panel, settings)

    def work(engine: Engine, change: Change) -> None:
        values = value_blocks(engine, panel, tile_width(lags))
        engine.progress.phase(0.2, rounds=4)
        residuals = fit_baselines(engine, values, share_design(engine, plan)[0], plan, fixed).residuals.kept(
            engine, "residuals"
        )
        width, blocks = residuals.spans[0].stop, list(zip(residuals.spans, residuals.tasks(), strict=True))
        specs = {
            "correlation": Spec(("lag", "series", "other"), (2 * lags - 1, count, count), (2 * lags - 1, width, width)),
            "lag": Spec.coordinate("lag", 2 * lags - 1, np.int64),
            **{name: Spec.coordinate(name, count, str) for name in ("series", "other")},
        }
        draft = change.draft(specs)
        tiles = [
            task("correlations", _write_tile, left, right, draft=draft, rows=rows, columns=columns, lags=lags)
            for at, (rows, left) in enumerate(blocks)
            for columns, right in blocks[at:]
        ]
        engine.progress.phase(1.0)
        engine.compute("correlations", tiles)
        draft.write("lag", (0,), np.arange(1 - lags, lags))
        draft.write_names("series", panel.names)
        draft.write_names("other", panel.names)
        commit_new(change, draft, stamp("table of correlations", FORMAT_VERSION, step=str(panel.grid)), engine.run_jobs)

    def fill(change: Change) -> None:
        size, room = 8 * count**2 * (2 * lags - 1), MOST_BYTES
        if size > (room := min(room, shutil.disk_usage(location.url).free) if location.is_local else room):
            raise TsarError(
                f"The correlations of {count:,} series would take {size / 2**30:,.1f} GiB, and the limit here is "
                f"{room / 2**30:,.1f} GiB. Choose fewer series, or a smaller max_lag."
            )
        run(client, lambda engine: work(engine, change))

    create_group(location, fill)


def _write_tile(left: Array, right: Array, draft: Draft, rows: slice, columns: slice, lags: int) -> None:
    tile = lag_correlations(left, right, lags)
    draft.write("correlation", (0, rows.start, columns.start), tile)
    if rows != columns:  # c(j, i, τ) = c(i, j, −τ)
        draft.write("correlation", (0, columns.start, rows.start), tile[::-1].mT)
