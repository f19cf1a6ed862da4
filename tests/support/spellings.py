"""A Hypothesis strategy for a panel, and the bytes of some export of it."""

import csv
import io
from typing import NamedTuple

import numpy as np
import pandas as pd
from hypothesis import strategies as st

NAMES = ["007", "NA", "Zürich", "load, north", 'the "big" one', "=1+1", "a;b", "12.5"]
TIME_FORMATS = [
    "%Y-%m-%dT%H:%M:%S",
    "%Y/%m/%d %H:%M",
    "%d.%m.%Y %H:%M",
    "%d/%m/%Y %H:%M:%S",
    "%m/%d/%Y %I:%M %p",
    "%d %b %Y %H:%M",
    "%d.%m.%Y %H:%M - %d.%m.%Y 23:59",
    "%Y|%m|%d|%H|%M",  # a column for each part
]
MARKS = [(".", ""), (".", ","), (",", ""), (",", "."), (",", "\xa0")]


class Export(NamedTuple):
    panel: pd.DataFrame
    content: bytes
    options: dict


@st.composite
def exports(draw):
    def pick(*choices):
        return draw(st.sampled_from(choices))

    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=4, unique=True))
    freq = pick("15min", "h", "D", "B", "W-MON", "ME", "SMS")
    # Days after the twelfth tell the two date orders apart.
    times = pd.date_range("2023-12-13", periods=30, freq=freq)
    values = np.round(rng.standard_normal((30, len(names))) * 10 ** rng.uniform(0, 7), 2)
    values[1:-1][rng.random((28, len(names))) < 0.2] = np.nan
    values[absent := rng.choice(np.arange(1, 29), 3, replace=False)] = np.nan

    (decimal, grouping), gap, time_format = (
        pick(*MARKS),
        pick("", "NA", "n/a", "null", "-", "-999"),
        pick(*TIME_FORMATS, *["%G-W%V"] * 4 * (freq == "W-MON")),
    )

    def number(value):
        return gap if np.isnan(value) else f"{value:,.2f}".translate({ord(","): grouping, ord("."): decimal})

    kept = [
        (time.strftime(time_format).split("|"), row)
        for at, (time, row) in enumerate(zip(times, values, strict=True))
        if at not in absent
    ]
    case, layout = pick(str.lower, str.upper, str.title), pick("wide", "long", "two names", "date columns")
    when = [case(part) for part in (("year", "month", "day", "hour", "minute") if "|" in time_format else ("ds",))]
    cells = [(name, time, number(value)) for time, row in kept for name, value in zip(names, row, strict=True)]
    options, units = {"missing": [-999]} if gap == "-999" else {}, []
    if layout == "wide":
        header, rows = [*when, *names], [[*time, *map(number, row)] for time, row in kept]
        units = pick([], [[""] * len(when) + ["kWh"] * len(names)])
    elif layout == "two names":
        header, rows = ["site", "unit", *when, case("y")], [["7", name, *time, value] for name, time, value in cells]
        options["series_column"], names = ["site", "unit"], [f"7/{name}" for name in names]
    elif layout == "date columns" and time_format in TIME_FORMATS[:6]:
        header = [case("name"), *(time for (time,), _ in kept)]
        rows = [[name, *(value for other, _, value in cells if other == name)] for name in names]
    else:
        header, rows = [case("unique_id"), *when, case("y")], [[name, *time, value] for name, time, value in cells]
    rows += rows[: draw(st.integers(0, 3))]
    if draw(st.booleans()):
        rng.shuffle(rows)
    padding, margin = pick("", " "), pick([], [""])
    lines = [[*margin, *(f"{padding}{cell}{padding}" for cell in row), *margin] for row in [header, *units, *rows]]
    lines.insert(draw(st.integers(1, 5)), [])

    text = io.StringIO()
    writer = csv.writer(
        text,
        delimiter=pick(*",;\t|"),
        lineterminator=pick("\n", "\r\n"),
        quoting=pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
    )
    writer.writerows([*pick([], [["Meter export"], []]), *lines])
    content = text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    return Export(pd.DataFrame(values, times, names), content, options)
