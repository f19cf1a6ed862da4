"""Models of earlier formats are brought to the current one as they load. Each step goes up by one format."""

from dataclasses import asdict
from typing import Any

import numpy as np

from tsar_dask.core.arrays import Array
from tsar_dask.core.covariates.basis import ENDLESS, Basis, Column, Covariate, Factor
from tsar_dask.core.covariates.effects import Coefficients
from tsar_dask.model.settings import Settings

Attributes = dict[str, Any]
Arrays = dict[str, Array]


def migrate(attributes: Attributes, arrays: Arrays) -> None:
    """Change a model's attributes and named arrays in place."""
    for step in (_from_1, _from_2, _from_3)[attributes["format_version"] - 1 :]:
        step(attributes, arrays)


def _from_1(attributes: Attributes, arrays: Arrays) -> None:
    attributes.setdefault("name_parts", [])


def _from_2(attributes: Attributes, arrays: Arrays) -> None:
    """Each covariate had one straight line for each series. The blend cannot be converted, and stays."""
    arrays.setdefault("attributes", np.zeros((len(arrays["sigma"]), 0)))
    slopes = arrays.get("slopes")
    if slopes is None or not slopes.size:
        return
    names = Settings.model_validate_json(attributes["settings"]).varying
    covariates = [Covariate(name, False, True, 0.0, is_relative=True, low=-ENDLESS, high=ENDLESS) for name in names]
    columns = [Column(f"{at} main", (Factor("line", at),)) for at in range(len(names))]
    attributes["effects"] = asdict(Basis(tuple(covariates), tuple(columns), closures=(), holidays=(), season=1))
    own = Coefficients(
        values=slopes,
        variances=np.zeros(slopes.shape),
        means=np.zeros(slopes.shape),
        units=np.ones(len(slopes)),
        centres=arrays["means"],
        closes=np.zeros((len(slopes), 0)),
        slopes=slopes,
    )
    arrays |= {f"effects/{name}": array for name, array in own.arrays().items()}


def _from_3(attributes: Attributes, arrays: Arrays) -> None:
    """Some fields had other names, attributes had codes alone, and sparse series' means had no correction."""
    attributes["attribute_words"] = []
    attributes["seasons"]["found"] = {}
    arrays["sparse_excess"] = np.zeros(1)
    for fields, old, new in (
        (arrays, "swing_coefficients", "scale_coefficients"),
        (attributes["seasons"], "swings", "seasonal_scale"),
        (attributes["tuning"], "stretches", "interval_multipliers"),
        (attributes.get("combination") or {}, "luck", "record_shrinkage"),
    ):
        if old in fields:
            fields[new] = fields.pop(old)
