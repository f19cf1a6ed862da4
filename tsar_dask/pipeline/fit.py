"""The whole fit, from a source to a model that is held or saved."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tsar_dask.core.baselines.design import BaselineFit, PackedFit
from tsar_dask.data.attributes import attribute_words, refuse_lacking_attributes
from tsar_dask.data.location import Location, StorageOptions
from tsar_dask.data.notes import warn_of_infinite
from tsar_dask.data.options import Expected, ReadOptions
from tsar_dask.data.panel import Panel, match
from tsar_dask.data.sources import Source, open_panel
from tsar_dask.errors import TsarError
from tsar_dask.model.answers.groups import Keys
from tsar_dask.model.hierarchy import levels_of
from tsar_dask.model.inputs.alignment import Inputs
from tsar_dask.model.inputs.covariate_checks import warn_of_sparse_covariates
from tsar_dask.model.parameters import Parameters
from tsar_dask.model.saved.format import Blockwise, save, written_part
from tsar_dask.model.saved.table import TableWriter, Written
from tsar_dask.model.settings import UNCHOSEN, Settings
from tsar_dask.model.warnings import warn_of_unseen
from tsar_dask.model.widths import is_wide, representatives
from tsar_dask.pipeline.engine import Engine
from tsar_dask.pipeline.hierarchy import fit_hierarchy
from tsar_dask.pipeline.series_fit import Described, fit_series, stage_seconds
from tsar_dask.pipeline.wide_fit import Flaws, WideFit

SAMPLE_SHARE = 0.2  # of a very wide fit's time, roughly
MOST_GROWTH = 2.0  # of the history, beyond which a refit searches again
LEAST_KNOWN_SHARE = 0.5  # of the series, for a warm start


def open_for_fit(
    data: Source, settings: Settings, options: ReadOptions, storage_options: StorageOptions
) -> tuple[Panel, Settings, dict[str, Any]]:
    """Return the panel, the settings with a store's covariates, and the reading options that the model keeps."""
    if options.covariates and options.covariates != settings.varying:
        raise TsarError("Covariates are a setting of the model, and no reading option here. Give them as `covariates`.")
    given = {"timezone": options.timezone or settings.timezone, "covariates": settings.varying}
    wanted = [*(settings.attributes or ()), *settings.hierarchy_keys]
    options = options.model_copy(update=given).expecting(Expected(tuple(dict.fromkeys(wanted))))
    panel = open_panel(data, options, storage_options)
    settings = settings.on_grid(panel.grid)
    # A column that a level goes by is an attribute, unless it is a part of the names.
    if further := [key for key in settings.hierarchy_keys if key in panel.attributes and key not in panel.name_parts]:
        settings = settings.model_copy(
            update={"attributes": list(dict.fromkeys([*(settings.attributes or ()), *further]))}
        )
    refuse_lacking_attributes(settings.attributes or (), panel.attributes, panel.name_parts)
    if settings.covariates is None and settings.past_covariates is None and panel.covariates:
        past = [name for name in panel.covariates if _is_past(panel, name)]
        ahead = [name for name in panel.covariates if name not in past]
        settings = settings.model_copy(update={"covariates": ahead or None, "past_covariates": past or None})
        options = options.model_copy(update={"covariates": settings.varying})
    reading = options.model_dump(exclude_defaults=True) | ({"habits": dict(panel.habits)} if panel.habits else {})
    return panel.with_covariates(options.covariates), settings, reading


def open_for_refit(
    model: Parameters, data: Source, read: Mapping[str, Any] | None, storage_options: StorageOptions
) -> tuple[Panel, Settings, dict[str, Any], Parameters | None]:
    """Return the arguments of `fit`. The data is read as the model's own was."""
    panel = Inputs.open(model, data, read, storage_options, takes_new_series=True).panel
    refuse_lacking_attributes(model.settings.attributes or (), panel.attributes, panel.name_parts)
    reading = model.reading | ReadOptions.parse(read).model_dump(exclude_defaults=True)
    settings, rows = model.settings.for_series(panel.names), model.seasons.rows
    if settings.rank:
        settings = settings.model_copy(update={"rank": min(settings.rank, len(panel.names))})
    if 1 / MOST_GROWTH <= panel.rows / rows <= MOST_GROWTH:
        return panel, settings, reading, model if can_lend(model, panel.names) else None
    unchosen = settings.model_copy(update={"past": UNCHOSEN})
    was_chosen = settings.past == settings.rules.default_past(panel.grid, rows, settings.future)
    return panel, unchosen if was_chosen else settings, reading, None


def _is_past(panel: Panel, covariate: str) -> bool:
    """A store that has not kept a covariate's role shows it by values beyond the last reading."""
    if role := panel.habits.get("roles", {}).get(covariate):
        return role == "past"
    last_known, last_reading = (layer.last_reading(panel.rows) or 0 for layer in (panel.layer(covariate), panel))
    return last_known <= last_reading


def can_lend(model: Parameters, names: pd.Index) -> bool:
    """Tell whether a model holds all that a warm start of these series takes from it."""
    is_whole = not model.has_lost_combination and (model.effects is None or model.effects.basis.has_ranges)
    is_alike = np.count_nonzero(match(names, model.names) >= 0) >= LEAST_KNOWN_SHARE * len(names)
    return is_whole and bool(is_alike) and model.kernel.rank <= len(names)


def fit(
    engine: Engine, panel: Panel, settings: Settings, reading: dict[str, Any], warm: Parameters | None = None
) -> Parameters:
    """`warm`, a model of mostly the same series, lends all that was searched or learned from held-out rows."""
    panel, settings = _settled(panel, settings, warm)
    if _goes_by_blocks(panel, settings):
        wide, flaws = _wide_fit(engine, panel, settings, warm), list[Flaws]()
        parameters = wide.peers.gathered(panel.names, settings, map(_unpacked, wide.results(engine, _packed, flaws)))
    else:
        parameters, infinite, *_ = fit_series(engine, panel, settings, warm)
        flaws = [Flaws(parameters.unseen, infinite)]
    parameters = replace(parameters, reading=reading)
    if settings.hierarchy is not None:
        lent = (
            warm.hierarchy
            if warm and warm.hierarchy and len(warm.hierarchy.trust) == len(parameters.fitted_levels)
            else None
        )
        hierarchy = fit_hierarchy(engine, panel, parameters, lambda *given: fit_series(engine, *given).parameters, lent)
        parameters = replace(parameters, hierarchy=hierarchy)
    _warn(parameters, flaws)
    return replace(parameters, stage_seconds=stage_seconds(engine))


def fit_and_save(
    engine: Engine,
    panel: Panel,
    settings: Settings,
    reading: dict[str, Any],
    warm: Parameters | None,
    location: Location,
) -> Parameters:
    """Return the model, or of a very wide one, which is never held, that of a few series."""
    panel, settings = _settled(panel, settings, warm)
    if not _goes_by_blocks(panel, settings) or settings.hierarchy is not None:
        save(parameters := fit(engine, panel, settings, reading, warm), location)
        return parameters
    wide, flaws = _wide_fit(engine, panel, settings, warm), list[Flaws]()

    def chunks(writer: TableWriter) -> Iterator[Written]:
        flaws.clear()  # of a save that another has overtaken
        return wide.results(engine, partial(written_part, writer), flaws)

    shared = replace(wide.peers, settings=settings, reading=reading)
    save(shared, location, Blockwise(panel.names, wide.spans[0].stop, chunks))
    _warn(shared, flaws)
    return shared


def _settled(panel: Panel, settings: Settings, warm: Parameters | None) -> tuple[Panel, Settings]:
    """Drop the rows that are yet to come, and choose `past`. What cannot be fitted is refused before any work."""
    panel = panel.between(0, Inputs.of(panel).rows_with_readings())
    settings = (
        settings.model_copy(update={"past": warm.settings.past}) if warm else settings.for_panel(panel.grid, panel.rows)
    )
    if settings.hierarchy is not None:
        texts = {name: each for name, each in panel.attributes.items() if name in (settings.attributes or ())}
        levels_of(settings.hierarchy, Keys(panel.names, panel.name_parts, texts), settings.targets(panel.names))
    return panel, settings


def _goes_by_blocks(panel: Panel, settings: Settings) -> bool:
    """The plain model and the paper's have a block of D for each series, and `eigsh` asks for exact directions."""
    return is_wide(len(panel.names)) and settings.rules.learns_support and settings.eigensolver != "eigsh"


def _wide_fit(engine: Engine, panel: Panel, settings: Settings, warm: Parameters | None) -> WideFit:
    settings.check_against(panel.names)
    some, described = representatives(panel.names, settings), Described.of(panel, settings)
    sample = panel.select(some)
    if warm:  # the blocks search their baselines, so the sample's design must hold every choice
        warm = replace(warm, stats=replace(warm.stats, chosen=np.full(warm.stats.chosen.shape, np.nan)))
    with engine.progress.within(SAMPLE_SHARE):
        fitted = fit_series(engine, sample, settings.for_series(sample.names), warm, described=described.take(some))
    words = attribute_words(panel.attributes, settings.attributes or (), panel.name_parts)
    fitted = fitted._replace(parameters=replace(fitted.parameters, attribute_words=words))
    return WideFit.of(engine, panel, settings, described, fitted)


def _packed(part: Parameters, _: int) -> tuple[Parameters, PackedFit]:
    packed = PackedFit.of(BaselineFit(part.stats, part.fences, part.baselines, np.zeros(0)))
    return replace(part, baselines=packed.rest.baselines), packed


def _unpacked(sent: tuple[Parameters, PackedFit]) -> Parameters:
    return replace(sent[0], baselines=sent[1].unpacked().baselines)


def _warn(parameters: Parameters, flaws: list[Flaws]) -> None:
    warn_of_infinite(sum(each.infinite for each in flaws))
    warn_of_unseen(flaws[0].unseen.append([each.unseen for each in flaws[1:]]))
    warn_of_sparse_covariates(parameters)
