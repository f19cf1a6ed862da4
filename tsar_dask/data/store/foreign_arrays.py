"""Arrays that another program has added to a store of ours. A change keeps them, in line or apart."""

from collections.abc import Mapping
from typing import Any

from tsar_dask.data.store.writing import Outline

GAPS = ("NaN", "")  # the fill values that say so


def carried_over(
    arrays: Mapping[str, Any], before: Outline, after: Outline, generation: int
) -> tuple[dict[str, Any], list[str]]:
    """Return the arrays' metadata after a change, and a warning for each that no longer lines up.

    An array grows with gaps if it can hold them. Otherwise, and in a trim, it keeps its cells under another dimension.
    """
    sizes = dict(zip(("time", "series"), zip(before.shape, after.shape, strict=True), strict=True))
    carried, warnings = dict(arrays), []
    for name, array in arrays.items():
        if "/" in name or not array.get("dimension_names"):
            continue
        dimensions, shape = list(array["dimension_names"]), list(array["shape"])
        for axis, dimension in enumerate(dimensions):
            if dimension not in sizes:
                continue
            old, new = sizes[dimension]
            if shape[axis] == old and (new == old or (new > old and array["fill_value"] in GAPS)):
                shape[axis] = new
            else:
                dimensions[axis] = f"{dimension}_{generation}_{shape[axis]}"
                warnings.append(
                    f"The variable {name!r}, which another program added, no longer lines up with the store's "
                    f"{dimension}. It keeps its values along {dimensions[axis]!r}. Write it again, or make it an "
                    "attribute or a covariate with `ingest`."
                )
        carried[name] = array | {"dimension_names": dimensions, "shape": shape}
    return carried, warnings
