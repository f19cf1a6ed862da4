"""Filling every gap of a panel into a new store."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tsar_dask.core.arrays import Array, observed_mean, spans
from tsar_dask.core.process.anomaly_scores import with_margins
from tsar_dask.core.process.odd_windows import odd_windows
from tsar_dask.core.process.smoother import Smoother, with_second_opinion
from tsar_dask.data.location import Location, PathLike, StorageOptions
from tsar_dask.data.panel import match
from tsar_dask.data.sources import Source
from tsar_dask.data.store.changes import Change
from tsar_dask.data.store.draft import Draft
from tsar_dask.data.store.writing import Outline, commit_new, create_group, store_chunks
from tsar_dask.errors import TsarError, listing
from tsar_dask.model.finite import require_finite
from tsar_dask.model.forecasting.predictor import Predictor
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.model import Model
from tsar_dask.model.saved.loading import parameters_of
from tsar_dask.pipeline.cluster import ClientLike
from tsar_dask.pipeline.engine import Engine, run
from tsar_dask.pipeline.slabs import Slabs, slab_height
from tsar_dask.version import __version__

MOST_REGRESSED_SERIES = 512  # the cost grows with their square


def impute(
    model: Model | PathLike,
    data: Source,
    output: PathLike,
    *,
    client: ClientLike = None,
    read: Mapping[str, Any] | None = None,
    storage_options: StorageOptions = None,
) -> int:
    """Write `data` to a new store with every gap filled, from both sides in time and from the other series.

    Observed cells are unchanged, and the array `filled` marks the others. Return their number.
    """
    parameters, location = parameters_of(model, storage_options), Location.of(output, storage_options)
    inputs = Inputs.open(parameters, data, read, storage_options)
    panel, length = inputs.panel, parameters.settings.length
    if (unknown := match(panel.names, parameters.names) < 0).any():
        raise TsarError(f"The model does not know {listing(panel.names[unknown])}. Fit it on all series of this data.")

    def work(engine: Engine, change: Change) -> int:
        width, height = store_chunks(len(panel.names))[1], slab_height(engine, panel)
        if parameters.smoother is None:  # windows start at the same rows however the work is cut
            height = _stride(length) * max(height // _stride(length), 1)
        outline = Outline(panel.grid, (panel.rows, len(panel.names)), (height, width), ["filled"], (), panel.name_parts)
        draft = change.draft(outline.specs)
        slabs, tasks = Slabs(engine, parameters, inputs), []
        for rows in spans(panel.rows, height):
            # A smoother takes the data's own ends for ends; a window may reach beyond them.
            padded = slice(rows.start - length, rows.stop + length)
            if parameters.smoother:
                padded = with_margins(rows, panel.rows)
            kept = slice(rows.start - padded.start, rows.stop - padded.start)
            tasks.append(slabs.task("impute", _fill, padded, draft=draft, kept=kept, corner=(rows.start, 0)))
        filled = sum(engine.compute("impute", tasks))
        outline.write_coordinates(draft, panel.names)
        commit_new(change, draft, outline.attributes | {"imputed_by": f"tsar-dask {__version__}"}, engine.run_jobs)
        return filled

    return create_group(location, lambda change: run(client, lambda engine: work(engine, change)))


def _stride(length: int) -> int:
    """Only the middle third of a window is kept, so that each cell sees rows on both sides."""
    return max(length // 3, 1)


def _fill(predictor: Predictor, inputs: Inputs, draft: Draft, kept: slice, corner: tuple[int, int]) -> int:
    """Fill and write the `kept` rows of a slab."""
    result, present = inputs.panel.read(rows=kept), inputs.columns >= 0
    gaps, smoother = ~np.isfinite(result), predictor.parameters.smoother
    inferred = (
        _smoothed(predictor, smoother, inputs)[:, kept] if smoother else _by_windows(predictor, inputs, kept, gaps)
    )
    columns = inputs.columns[present]
    result[columns] = np.where(gaps[columns], inferred[present], result[columns])
    require_finite("value for a gap", predictor.parameters.names, result[columns], series=present)
    draft.write("value", corner, result.T)
    draft.write("filled", corner, gaps.T)
    return int(gaps.sum())


def _smoothed(predictor: Predictor, smoother: Smoother, inputs: Inputs) -> Array:
    slab = predictor.slab(inputs)
    # A series whose baseline does not hold is filled from its own readings alone, and tells the others nothing.
    adrift, residuals = predictor.unlearned | odd_windows(slab.residuals), slab.residuals
    lower = predictor.lower_bounds(np.where(np.isnan(residuals), np.nan, slab.values))
    residuals[adrift] = 0.0
    inferred = slab.baseline + slab.scale * smoother.filled(residuals)
    sound, gaps = ~adrift & ~np.isnan(residuals).all(axis=1), np.isnan(residuals)
    if 1 < sound.sum() <= min(MOST_REGRESSED_SERIES, inputs.panel.rows // 4):
        # The others say nothing of a series' own promotion, so effects are taken out first.
        adjustment = slab.adjustment.at(sound)
        usual = adjustment.removed(np.where(gaps, inferred, slab.values)[sound])
        usual = np.where(np.isnan(usual), observed_mean(usual)[:, None], usual)
        second = adjustment.applied(with_second_opinion(usual, gaps[sound]))
        inferred[sound] = np.where(slab.scale[sound] > 0, second, inferred[sound])  # a closed shop needs none
    for series in np.flatnonzero(adrift):
        residuals_of_series = slab.values[series] - slab.baseline[series]
        if len(seen := np.flatnonzero(np.isfinite(residuals_of_series))):
            inferred[series] = slab.baseline[series] + np.interp(
                np.arange(len(residuals_of_series)), seen, residuals_of_series[seen]
            )
    return inferred.clip(lower, predictor.upper[:, None])


def _by_windows(predictor: Predictor, inputs: Inputs, kept: slice, gaps: Array) -> Array:
    everyone, length = np.arange(len(predictor.targets)), predictor.past + predictor.future
    inferred, stride = np.full((len(everyone), gaps.shape[1]), np.nan), _stride(length)
    lead = (length - stride) // 2
    for part in spans(gaps.shape[1], stride):
        if gaps[:, part].any():
            window = predictor.condition(inputs, kept.start + part.start - lead + predictor.past - 1, whole=True)
            inference = predictor.infer(window, everyone)
            inferred[:, part] = np.hstack([inference.past, inference.mean])[:, lead : lead + part.stop - part.start]
    return inferred
