"""A combination as attributes and arrays. Format 2 has a blend in its place."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from tsar_dask.core.arrays import Array
from tsar_dask.core.combination.candidates import CANDIDATES
from tsar_dask.core.combination.combination import Combination, Combiner
from tsar_dask.core.combination.config import Config
from tsar_dask.core.combination.features import FEATURES
from tsar_dask.core.combination.network import Network
from tsar_dask.errors import TsarError, listing
from tsar_dask.model.saved.format2 import candidates, network
from tsar_dask.model.saved.format2.blend import Blend

HEADS = ("mean", "quantiles")


def attributes_of(learned: Combiner | None) -> dict[str, Any]:
    if isinstance(learned, Blend):
        return {"blend": {"cycles": learned.cycles, "history": learned.history, "widening": learned.widening}}
    return {"combination": asdict(learned.config)} if isinstance(learned, Combination) else {}


def arrays_of(learned: Combiner | None) -> dict[str, Array]:
    def weights(head: str, network: object) -> dict[str, Array]:
        return {f"{head}/{name}": array for name, array in vars(network).items()}

    if isinstance(learned, Blend):
        return weights(HEADS[0], learned.for_mean) | weights(HEADS[1], learned.for_quantiles)
    if isinstance(learned, Combination):
        return weights("network", learned.network) | {"sparse_excess": learned.sparse_excess}
    return {}


def restored(attributes: dict[str, Any], arrays: dict[str, Array], future: int) -> Combiner | None:
    def weights(kind: Any, head: str, dtype: type) -> Any:
        return kind(**{each.name: arrays[f"{head}/{each.name}"].astype(dtype) for each in fields(kind)})

    if stored := attributes.get("blend"):
        cycles = tuple(candidates.Cycle(*each) for each in stored["cycles"])
        for_mean, for_quantiles = (weights(network.Network, head, np.float32) for head in HEADS)
        return Blend(cycles, stored["history"], future, for_mean, for_quantiles, stored["widening"])
    if stored := attributes.get("combination"):
        unknown = {*stored["candidates"]} - {*CANDIDATES} | {*stored["features"]} - {*FEATURES}
        unknown |= {*stored} - {each.name for each in fields(Config)}
        if unknown:
            raise TsarError(f"The model uses {listing(sorted(unknown))}, which this release lacks. Upgrade tsar-dask.")
        config = TypeAdapter(Config).validate_python(stored)
        return Combination(config, weights(Network, "network", float), arrays["sparse_excess"])
    return None
