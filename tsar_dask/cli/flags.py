"""Groups of flags that several commands share. Each group reaches its command as one argument."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import wraps
from typing import TYPE_CHECKING, Any

import click
from click import option

if TYPE_CHECKING:
    from distributed import Client

Command = Callable[..., Any]
OpenClient = Callable[[], AbstractContextManager["Client | None"]]
RULES = ["first", "last", "mean", "sum", "min", "max"]
DATE_ORDERS = ["day-first", "month-first", "year-first"]
KEYS = ["series", "group", "horizon", "week", "cutoff"]
LAYOUTS = ["date-columns", "day-rows", "file-per-series"]


def group(
    name: str, build: Callable[[dict[str, Any]], Any], *flags: Callable[[Command], Command]
) -> Callable[[Command], Command]:
    """Add flags to a command, and pass it `build` of those that were given, under `name`."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def gathering(**values: Any) -> Any:
            given = {key: value for key in keys if (value := values.pop(key)) not in (None, ())}
            return command(**values, **{name: build(given)})

        earlier = len(getattr(command, "__click_params__", []))
        for flag in reversed(flags):
            flag(gathering)
        keys = [parameter.name for parameter in gathering.__click_params__[earlier:]]  # type: ignore[attr-defined]
        return gathering

    return decorate


def pairs(texts: tuple[str, ...], convert: Callable[[str], Any] = str) -> dict[str, Any]:
    """Read NAME=VALUE flags. The name may hold an equals sign itself."""
    result = {}
    for text in texts:
        name, equals, value = text.rpartition("=")
        try:
            result[name] = convert(value if equals else "")
        except ValueError:
            equals = ""
        if not equals:
            raise click.UsageError(f"{text!r} cannot be read. Write it as NAME=VALUE, such as daily=3.")
    return result


def terms(texts: tuple[str, ...]) -> dict[str, float]:
    return pairs(tuple(part.strip() for text in texts for part in text.split(",")), float)


def _reading(given: dict[str, Any]) -> dict[str, Any]:
    if zone := given.pop("source_timezone", None):
        given["timezone"] = zone
    return given | {key: given[key][0] for key in ("time_column", "series_column") if len(given.get(key, ())) == 1}


def _storage(given: dict[str, Any]) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for text in given.get("storage_option", ()):
        key, equals, options[key] = text.partition("=")
        if not equals:
            raise click.UsageError("A storage option cannot be read. Write it as KEY=VALUE.")
        # A key or a password may consist of digits too.
        is_number = options[key].isdigit() and re.search("size|concurrency|time|retries|port|^max_", key)
        if options[key].lower() in ("true", "false"):
            options[key] = options[key].lower() == "true"
        elif is_number or options[key].startswith("{"):
            with suppress(ValueError):
                options[key] = json.loads(options[key])
    return options


def _cluster(given: dict[str, Any]) -> OpenClient:
    @contextmanager
    def open_client() -> Iterator["Client | None"]:
        if not given:  # nor is Dask imported
            yield None
            return
        from tsar_dask.pipeline.cluster import Tls, connected

        files = {key.removeprefix("tls_"): path for key, path in given.items() if key.startswith("tls_")}
        with connected(given.get("scheduler"), given.get("workers"), Tls.parse(files) if files else None) as client:
            yield client

    return open_client


def _settings(given: dict[str, Any]) -> dict[str, Any]:
    if given.pop("no_covariates", False):
        if given.get("covariates") or given.get("past_covariates"):
            raise click.UsageError("--no-covariates leaves out all covariates. Drop it, or those that are named.")
        given["covariates"] = []
    readers: dict[str, Callable[[Any], Any]] = {
        "baseline": terms,
        "kernel": terms,
        "periods": pairs,
        "late": lambda texts: pairs(texts, int),
        "ahead": lambda texts: pairs(texts, int),
        "series_baselines": lambda entries: {name: terms((text,)) for name, text in entries},
        "holidays": _holidays,
        "hierarchy": lambda texts: [text.split(",") if "," in text else text for text in texts],
        "lower": _bound,
        "upper": _bound,
    }
    return {key: readers[key](value) if key in readers else value for key, value in given.items()}


def _holidays(texts: tuple[str, ...]) -> str | list[str] | dict[str, list[str]]:
    if not any("=" in text for text in texts):
        return texts[0] if len(texts) == 1 and texts[0][:1].isalpha() else ",".join(texts).split(",")
    by_name: dict[str, list[str]] = {}
    for text in texts:
        name, equals, dates = text.rpartition("=")
        if not equals:
            raise click.UsageError(f"{text!r} has no name, as the other holidays do. Write it as NAME=DATE,DATE.")
        by_name.setdefault(name, []).extend(dates.split(","))
    return by_name


def _bound(texts: tuple[str, ...]) -> float | dict[str, float]:
    with suppress(ValueError):
        if len(texts) == 1:
            return float(texts[0])
    return pairs(texts, float)


def reading(zone_flag: str = "--timezone") -> Callable[[Command], Command]:
    return group(
        "read",
        _reading,
        option("--time-column", multiple=True, metavar="NAME", help="The times; again for each further part of them."),
        option(
            "--series-column", multiple=True, metavar="NAME", help="The series' names; again for each part of them."
        ),
        option("--value-column", metavar="NAME", help="The column, or variable, that holds the values."),
        option("--skip-column", "skip_columns", multiple=True, metavar="NAME", help="A column that is no series."),
        option(zone_flag, "source_timezone", metavar="ZONE", help="The zone of times that have none."),
        option("--time-format", metavar="FORMAT", help="The times' spelling, in strftime's codes; or steps, or excel."),
        option("--date-order", type=click.Choice(DATE_ORDERS), help="For dates such as 01/02/2024."),
        option("--layout", type=click.Choice(LAYOUTS), help="Time runs along the header, or files name the series."),
        option("--blank-labels", type=click.Choice(["above", "empty"]), help="What blanks in a column of names mean."),
        option("--step", metavar="STEP", help="Such as 15min, 1h, 1D, B or MS."),
        option("--resample", type=click.Choice([*RULES, "nearest"]), help="Merge the readings within each step."),
        option("--duplicates", type=click.Choice(RULES), help="Merge repeated times whose values conflict."),
        option("--absent", type=click.Choice(["zero", "gap"]), help="What a time without a row means."),
        option("--missing", multiple=True, metavar="TEXT", help="A further mark for a gap, such as -999."),
        option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
        option("--delimiter", metavar="CHARACTER", help="What separates cells; or the word tab."),
        option("--encoding", metavar="NAME", help="The text's encoding, such as cp1252."),
        option("--sheet", metavar="NAME", help="The one sheet of a workbook to read."),
        option("--unwritten", type=click.Choice(["gap", "zero"]), help="What a store's absent chunks mean."),
        option("--allow-jumps", is_flag=True, default=None, help="Accept times that lie far from all the others."),
    )


storage = group(
    "storage_options",
    _storage,
    option("--storage-option", multiple=True, metavar="KEY=VALUE", help="Passed to fsspec for URLs."),
)

cluster = group(
    "open_client",
    _cluster,
    option("--scheduler", metavar="ADDRESS", help="Submit to a running Dask cluster."),
    option("--workers", type=click.IntRange(min=1), help="Start a local cluster with this many workers."),
    option("--tls-ca-file", metavar="FILE", help="For a tls:// scheduler: the authority's certificate."),
    option("--tls-cert", metavar="FILE", help="This client's certificate."),
    option("--tls-key", metavar="FILE", help="This client's key."),
)

settings = group(
    "settings",
    _settings,
    option("--past", type=int, help="Rows that a forecast needs.  [default: by the step]"),
    option("--future", metavar="ROWS|LENGTH", help="How far it forecasts, such as 24 or 1D."),
    option("--method", type=click.Choice(["auto", "paper"]), help="paper is its exact mathematics.  [default: auto]"),
    option("--rank", type=int, help="Shared directions. Searched if left out."),
    option("--regularization", type=float, help="The ridge on the kernel. Searched if left out."),
    option("--baseline", multiple=True, metavar="TERM=N,…", help="Fix baseline terms, such as trend=0,daily=3."),
    option(
        "--series-baseline",
        "series_baselines",
        multiple=True,
        nargs=2,
        metavar="SERIES TERM=N,…",
        help="Fix the baseline terms of one series.",
    ),
    option("--kernel", multiple=True, metavar="NAME=X,…", help="Fix level, pooling or shrinkage."),
    option("--train-fraction", type=float, help="The share of rows that searches fit on.  [default: 2/3]"),
    option("--search-width", type=int, help="How far the greedy search looks.  [default: 1]"),
    option("--search-origins", type=int, help="Held-out origins that score a kernel."),
    option("--screen/--no-screen", default=None, help="Treat wild readings as gaps.  [default: for auto]"),
    option("--timezone", metavar="ZONE", help="The zone whose clock the seasons follow, and of times that have none."),
    option("--holidays", multiple=True, metavar="CODE|[NAME=]DATE,…", help="A country such as US or DE-BY, or dates."),
    option("--period", "periods", multiple=True, metavar="NAME=LENGTH", help="A further season, such as tide=12.42h."),
    option("--calendar-cells", type=click.Choice(["month", "week"]), help="Use the non-parametric baseline."),
    option("--late", multiple=True, metavar="SERIES=STEPS", help="Values arrive this late."),
    option("--ahead", multiple=True, metavar="SERIES=STEPS", help="Values are known this far ahead."),
    option("--predictor", "predictors", multiple=True, metavar="SERIES", help="Use, but do not forecast."),
    option("--lower", multiple=True, metavar="[SERIES=]X", help="A lower bound, for all series or for one."),
    option("--upper", multiple=True, metavar="[SERIES=]X", help="An upper bound."),
    option("--covariate", "covariates", multiple=True, metavar="NAME", help="A further column, known ahead."),
    option("--past-covariate", "past_covariates", multiple=True, metavar="NAME", help="One known only up to now."),
    option("--no-covariates", is_flag=True, help="Fit without those that a store has."),
    option("--attribute", "attributes", multiple=True, metavar="NAME", help="A column with one value for each series."),
    option(
        "--hierarchy", multiple=True, metavar="KEY,…", help="A level of totals to fit too, such as store, or total."
    ),
    option(
        "--adapt/--no-adapt", default=None, help="Combine with simple forecasts, and learn quantiles.  [default: on]"
    ),
    option("--eigensolver", type=click.Choice(["auto", "eigsh"]), help="eigsh gives exact directions at any width."),
)


def table_output(command: Command) -> Command:
    """Add --output, and check it against the command's inputs before any work."""

    @option("--output", "-o", metavar="FILE", help="Write a file instead of stdout: .csv, .parquet, .xlsx and others.")
    @wraps(command)
    def checked(**values: Any) -> Any:
        from tsar_dask.data.location import Location
        from tsar_dask.data.output import check_table_output

        if values["output"] not in (None, "-"):
            inputs = [values.get(name) for name in ("source", "path", "groups", "plan")]
            output = Location.of(values["output"], _storage(values))
            check_table_output(output, inputs, [values.get("model"), values.get("registry")])
        return command(**values)

    return checked


def groups(command: Command) -> Command:
    """Add the three ways to name groups of series. The command gets `groups` as the Python calls take it."""

    @option("--group", multiple=True, nargs=2, metavar="GROUP SERIES", help="Go by groups, and put a series into one.")
    @option("--groups", metavar="FILE", help="Go by the groups in a CSV file of the columns group and unique_id.")
    @option("--group-by", multiple=True, metavar="KEY", help="Go by groups that share a name's part or an attribute.")
    @wraps(command)
    def gathering(group: tuple[Any, ...], groups: str | None, group_by: tuple[str, ...], **values: Any) -> Any:
        from tsar_dask.data.location import Location
        from tsar_dask.data.tables.files import read_pairs

        if group_by and (group or groups):
            raise click.UsageError("--group-by makes the groups by itself. Drop it, or --group and --groups.")
        from_file = read_pairs(Location.of(groups, _storage(values)), "group", "unique_id") if groups else []
        members: dict[str, list[str]] = {}
        for name, series in [*group, *from_file]:
            members.setdefault(name, []).append(series)
        return command(**values, groups=members if group or groups else list(group_by) or None)

    return gathering


by = option("--by", multiple=True, type=click.Choice(KEYS), help="Give rows for each of these; may be repeated.")
levels = option("--level", "levels", multiple=True, type=float, help="An interval's coverage, in percent.")
at = option("--at", metavar="TIME", help="The last time before the forecast.  [default: the last row]")
hide_future = option(
    "--hide-future/--no-hide-future", default=True, help="Ignore the readings after --at.  [default: hide them]"
)
quantiles = option("--quantile", "quantiles", multiple=True, type=float, help="A quantile's share, such as 0.9.")
horizon = option("--horizon", "h", type=int, metavar="STEPS", help="How far ahead.  [default: the model's future]")
ids = option(
    "--id", "ids", multiple=True, metavar="SERIES", callback=lambda _, __, ids: ids or None, help="Only this series."
)
new_series = option(
    "--new-series/--no-new-series", default=None, help="Forecast series that the fit never saw.  [default: do]"
)
plan = option("--plan", metavar="FILE", help="A table of future covariates, and of values y that fix a forecast.")
sources = click.argument("source", nargs=-1, required=True)
