"""What series gain from each other, and from covariates."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import peers
from benchmarks.board import board_panel, board_tasks
from benchmarks.measure import finite, show
from benchmarks.panels import real_task
from tsar_dask import anomalies, cross_validation, tsar


def _board(panels: Path, file: str) -> tuple[pd.DataFrame, range]:
    return board_panel(
        panels, next(task for task in board_tasks(panels).values() if task["file"] == f"board/{file}.parquet")
    )


def covariates(panels: Path) -> None:
    sales, starts = _board(panels, "hierarchical_sales_D")
    promotions = pd.read_parquet(panels / "board/hierarchical_sales_promo_D.parquet").set_axis(sales.columns, axis=1)
    table = pd.DataFrame({"y": sales.unstack(), "promotion": promotions.unstack()})
    table, spreads, errors = table.rename_axis(["unique_id", "ds"]).reset_index(), sales[: starts.start].std(), []
    for data, names in ((table.drop(columns="promotion"), None), (table, ["promotion"])):
        origins = list(sales.index[np.array(starts) - 1])
        found = cross_validation(data, future=starts.step, origins=origins, covariates=names)
        errors.append(
            ((finite(found["tsar"]) - found["y"]) / found["unique_id"].map(spreads).astype(float)).pow(2).mean()
        )
    show("hierarchical_sales: scaled MSE with promotions, against without", errors[1] / errors[0], f"{errors[1]:.3f}")


def new_series(panels: Path) -> None:
    """Every fourth series is kept from the fit, and then given with four weeks of rows."""
    task, new = real_task(panels, "eia"), slice(None, None, 4)
    model, ours = tsar(task.head.drop(columns=task.data.columns[new]), task.past, task.future), []
    for origin in task.origins:
        recent = task.data.iloc[origin + 1 - 4 * 168 : origin + 1]
        found = model.forecast(recent, new_series=True).pivot(index="ds", columns="unique_id", values="tsar")
        ours.append(finite(found[task.data.columns]))
    error, *naive = (
        np.nanmean(task.scaled(each - task.actual)[..., new] ** 2)
        for each in (np.stack(ours), peers.seasonal_naive(task, 24), peers.seasonal_naive(task, 168))
    )
    show("eia: new series, against the better seasonal naive", error / min(naive), f"{error:.3f}, {min(naive):.3f}")


def _cover_totals(label: str, data: pd.DataFrame, starts: list[int], future: int, groups: dict[str, list[str]]) -> None:
    model, covered = tsar(data.iloc[: starts[0]], future=future), []
    for start in starts:
        known, later = data.iloc[:start], data.iloc[start : start + future]
        sums, singles = (model.forecast(known, [80], groups=each).set_index("unique_id") for each in (groups, None))
        halves = (singles["tsar-hi-80"] - singles["tsar-lo-80"]) / 2
        for group, names in groups.items():
            actual, ours = later[names].sum(axis=1, skipna=False).to_numpy(), sums.loc[group]
            independent = np.linalg.norm(halves[names].to_numpy().reshape(len(names), future), axis=0)
            inside = (ours["tsar-lo-80"] <= actual) & (actual <= ours["tsar-hi-80"])
            covered.append(np.column_stack([inside, abs(ours["tsar"] - actual) <= independent])[~np.isnan(actual)])
    joint, apart = 100 * np.concatenate(covered).mean(axis=0)
    show(f"{label}: 80% intervals of totals cover", joint, f"{apart:.1f} if series were independent")


def totals(panels: Path) -> None:
    def whole_and_fifths(data: pd.DataFrame) -> dict[str, list[str]]:
        names = list(data.columns[data.iloc[len(data) * 4 // 5 :].notna().mean() > 0.99])
        return {"all": names} | {f"fifth {part}": names[part::5] for part in range(5)}

    task = real_task(panels, "eia")
    _cover_totals("eia", task.data, list(task.origins + 1), task.future, whole_and_fifths(task.data))
    meters, starts = _board(panels, "swiss_meters")
    _cover_totals("swiss_meters", meters, list(starts), starts.step, whole_and_fifths(meters))
    tourism, starts = _board(panels, "tourism_au")
    states = {state: list(names) for state, names in tourism.columns.groupby(tourism.columns.str[0]).items()}
    _cover_totals("tourism_au's states", tourism, list(starts), starts.step, states)


def faults(panels: Path) -> None:
    task = real_task(panels, "eia_raw")
    found = anomalies(tsar(task.data, task.past, task.future), task.data)
    ours = found.pivot(index="ds", columns="unique_id", values="score").reindex_like(task.data)
    given = task.data.notna().to_numpy()
    finite(ours.to_numpy()[given])
    flagged = task.truth.isna().to_numpy()[given]

    def average_precision(scores: pd.DataFrame) -> float:
        hits = flagged[np.argsort(-np.nan_to_num(scores.to_numpy()[given]), kind="stable")]
        return (np.cumsum(hits) / np.arange(1, len(hits) + 1))[hits].mean()

    def robust(season: int) -> pd.DataFrame:
        distances = (changes := task.data.diff(season)).sub(changes.median()).abs()
        return distances / distances.median()

    peers = ", ".join(f"{average_precision(robust(season)):.3f} at lag {season}" for season in (24, 168))
    show("eia_raw: average precision of anomalies", average_precision(ours), f"seasonal differences {peers}")
