"""How far forecasts move on changes that should not matter."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import finite, show
from benchmarks.panels import real_task, standard_frame
from tsar_dask import cross_validation, tsar

ROWS, SERIES, REFITS = 2000, 20, 3


def refits(panels: Path) -> None:
    """Fit slices of real panels again: with one more row, a few times over, and with the series in reverse."""
    for name in ("eia", "air", "la", "etth1"):
        data = real_task(panels, name).data.iloc[-ROWS:].dropna(axis=1, thresh=ROWS // 2).iloc[:, :SERIES]
        heads = [data.iloc[:, ::-1], *(data.iloc[: ROWS - dropped] for dropped in range(REFITS + 1))]
        tables = [tsar(each, future=24).forecast(data, [80], ids=list(data)) for each in heads]
        widths = finite([each["tsar-hi-80"] - each["tsar-lo-80"] for each in tables])
        reordered, *grown = 100 * np.abs(np.diff(widths, axis=0)) / np.maximum(widths[1:], 1e-12)
        medians = np.median(grown, axis=1)
        show(f"{name}: widths after one more row, median change in %", np.median(grown), str(medians.round(1)))
        show(f"{name}: widths after reordering, largest change in %", reordered.max())


def odd_series(panels: Path) -> None:
    """One odd series joins 40 of a real panel and of the standard one. Show the worst change in those 40."""
    for label, data in {
        "eia": real_task(panels, "eia").data.iloc[-8000:].dropna(axis=1, thresh=4000).iloc[:, :40],
        "standard": standard_frame(40, 4000),
    }.items():
        rows, usual = np.arange(len(data)), data.median(axis=1).to_numpy()
        kinds = {
            "switched on": np.where(rows < 0.7 * len(data), 0, usual),
            "new unit": np.where(rows < 0.7 * len(data), usual, 1000 * usual),
            "running total": np.nancumsum(usual),
            "five rows": np.where(abs(rows - 0.8 * len(data) + 3) < 3, usual, np.nan),
            "heavy tails": np.random.default_rng(0).standard_cauchy(len(data)),
        }

        def error_and_width(panel: pd.DataFrame, spreads: pd.Series = data.std()) -> np.ndarray:  # noqa: B008
            found = cross_validation(panel, 24, 24, level=[80]).query("unique_id != 'odd'")
            units = found["unique_id"].map(spreads).astype(float)
            errors, widths = (found["tsar"] - found["y"]) / units, (found["tsar-hi-80"] - found["tsar-lo-80"]) / units
            return np.array([np.abs(finite(errors[found["y"].notna()])).mean(), finite(widths).mean()])

        alone = error_and_width(data)
        changes = 100 * (np.array([error_and_width(data.assign(odd=odd)) for odd in kinds.values()]) / alone - 1)
        for name, change in zip(("mean absolute error", "interval width"), changes.T, strict=True):
            show(f"{label}: the others' {name}, % at most", abs(change).max(), str(change.round(1)))
