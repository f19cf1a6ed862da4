"""Effects as attributes and arrays. Format 2 has straight lines in their place."""

from dataclasses import asdict, fields
from typing import Any

from pydantic import TypeAdapter

from tsar_dask.core.arrays import Array
from tsar_dask.core.covariates.basis import Basis
from tsar_dask.core.covariates.effects import Coefficients, Effects
from tsar_dask.model.saved.format2.effects import LinearEffects


def attributes_of(effects: Effects | LinearEffects | None) -> dict[str, Any]:
    return {"effects": asdict(effects.basis)} if isinstance(effects, Effects) else {}


def arrays_of(effects: Effects | LinearEffects | None) -> dict[str, Array]:
    if isinstance(effects, Effects):
        return {f"effects/{name}": array for name, array in effects.own.arrays().items()}
    return effects.arrays() if effects else {}


def restored(attributes: dict[str, Any], arrays: dict[str, Array]) -> Effects | LinearEffects | None:
    if stored := attributes.get("effects"):
        own = Coefficients(**{each.name: arrays[f"effects/{each.name}"] for each in fields(Coefficients)})
        return Effects(TypeAdapter(Basis).validate_python(stored), own)
    return LinearEffects(arrays["slopes"], arrays["means"]) if "slopes" in arrays and arrays["slopes"].size else None
