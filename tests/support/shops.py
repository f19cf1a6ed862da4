"""Long tables of daily sales, whose last week is still to come."""

import numpy as np
import pandas as pd

WEEK = 7


def sales(mean, days=400, items=3, noise=1.0, start="2022-01-03", **columns):
    """Each column is made by a function of a generator and the table so far. `mean` gives `truth` likewise."""
    rng = np.random.default_rng(0)
    names, times = [f"item {number}" for number in range(items)], pd.date_range(start, periods=days)
    table = pd.MultiIndex.from_product([names, times], names=["unique_id", "ds"]).to_frame(index=False)
    table = table.assign(item=np.arange(items).repeat(days), day=np.tile(np.arange(days), items))
    table["ahead"] = table["day"] >= days - WEEK
    for name, made in columns.items():
        table[name] = made(rng, table)
    table["truth"] = mean(table)
    return table.assign(y=(table["truth"] + noise * rng.normal(size=len(table))).mask(table["ahead"]))


def given(table):
    """Leave out what a user would not have."""
    return table.drop(columns=["item", "day", "ahead", "truth"])


def flag(share):
    return lambda rng, table: rng.random(len(table)) < share


def normal(rng, table):
    return rng.normal(size=len(table))


def truth_of(forecast, table):
    return forecast.merge(table, how="left", on=["unique_id", "ds"])["truth"]
