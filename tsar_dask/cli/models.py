"""Commands that use a saved model. MODEL may also be a registry, which stands for its current version."""

from typing import Any

import click

import tsar_dask
from tsar_dask.cli import flags
from tsar_dask.cli.console import deliver, say, say_outline


@click.command()
@click.argument("model")
@flags.sources
@flags.at
@flags.hide_future
@flags.levels
@flags.quantiles
@flags.horizon
@flags.ids
@flags.new_series
@flags.plan
@click.option("--own-ends", is_flag=True, help="Forecast each series from its own last reading.")
@click.option("--all-levels", is_flag=True, help="Give the series and every total of the model's hierarchy.")
@click.option("--sum-over", metavar="ROWS|PERIOD", help="Give sums over time, such as over 7 rows or each W.")
@click.option("--cumulative", is_flag=True, help="Give running sums.")
@flags.table_output
@flags.groups
@flags.cluster
@flags.reading()
@flags.storage
def predict(
    model: str,
    source: tuple[str, ...],
    at: str | None,
    levels: tuple[float, ...],
    quantiles: tuple[float, ...],
    groups: Any,
    output: str | None,
    open_client: flags.OpenClient,
    **options: Any,
) -> None:
    """Forecast series or their totals.

    MODEL is a saved model or a registry.

    An --output that ends in a slash is a Parquet folder. With a cluster, so is one without an ending.
    """
    from tsar_dask.data.location import Location
    from tsar_dask.data.publishing import names_a_folder, publish
    from tsar_dask.model.answers.query import Query
    from tsar_dask.model.answers.wanted import Wanted
    from tsar_dask.model.saved.loading import saved_request
    from tsar_dask.operations.predict import Prediction

    storage = options["storage_options"]
    query = Query(Wanted.parse(levels, quantiles), options.pop("ids"), groups, options.pop("all_levels"))
    request = saved_request(model, source, at, query, **options)
    with open_client() as client:
        prediction = Prediction(request, query, client)
        if output and output != "-":
            place = Location.of(output, storage)
            is_folder = names_a_folder(output, place) or bool(
                client and "." not in place.name and not place.is_stream()
            )
            prediction.deliver(lambda pieces: publish(pieces, place, is_folder))
        else:  # what has been printed cannot be taken back, if a cluster starts again
            deliver(prediction.deliver(lambda pieces: iter(list(pieces)) if client else pieces), output, storage)


@click.command()
@click.argument("model")
@flags.sources
@click.option("--paths", "-n", "n", type=int, default=100, show_default=True, help="How many paths to draw.")
@click.option("--seed", type=int, help="Makes the paths repeatable.")
@flags.at
@flags.hide_future
@flags.horizon
@flags.ids
@flags.new_series
@flags.plan
@flags.table_output
@flags.groups
@flags.reading()
@flags.storage
def sample(model: str, source: tuple[str, ...], at: str | None, output: str | None, **options: Any) -> None:
    """Draw joint paths over series and time."""
    paths = tsar_dask.load_model(model, options["storage_options"]).sample(source, prediction_time=at, **options)
    table = paths.rename(series="unique_id", time="ds").to_dataframe(dim_order=["sample", "unique_id", "ds"])
    deliver(table.dropna().reset_index(), output, options["storage_options"])


@click.command("fitted-values")
@click.argument("model")
@flags.sources
@flags.levels
@flags.ids
@flags.table_output
@flags.reading()
@flags.storage
def fitted_values(
    model: str, source: tuple[str, ...], levels: tuple[float, ...], output: str | None, **options: Any
) -> None:
    """Forecast each row from the rows before it."""
    loaded = tsar_dask.load_model(model, options["storage_options"])
    deliver(loaded.fitted_values(source, levels, **options), output, options["storage_options"])


@click.command()
@click.argument("model")
@flags.sources
@click.option("--threshold", type=float, default=0.0, help="Only readings that score this or more, such as 5.")
@click.option("--start", metavar="TIME", help="Only readings from this time on.")
@flags.table_output
@flags.cluster
@flags.reading()
@flags.storage
def anomalies(
    model: str, source: tuple[str, ...], output: str | None, open_client: flags.OpenClient, **options: Any
) -> None:
    """Score each reading against what the others imply."""
    with open_client() as client:
        table = tsar_dask.anomalies(model, source, client=client, **options)
    deliver(table, output, options["storage_options"])


@click.command()
@click.argument("model")
@flags.sources
@click.option("--threshold", type=float, default=4.0, show_default=True, help="Only incidents that score this or more.")
@click.option("--start", metavar="TIME", help="Only incidents that are open at this time, or begin later.")
@flags.table_output
@flags.cluster
@flags.reading()
@flags.storage
def incidents(
    model: str, source: tuple[str, ...], output: str | None, open_client: flags.OpenClient, **options: Any
) -> None:
    """List what went wrong, such as a silent or stuck meter."""
    with open_client() as client:
        table = tsar_dask.incidents(model, source, client=client, **options)
    deliver(table, output, options["storage_options"])


@click.command()
@click.argument("model")
@flags.sources
@click.option("--factors", is_flag=True, help="Give the factor series of SOURCE instead.")
@click.option("--detail", is_flag=True, help="Also split the baseline: level, seasons, holidays and each covariate.")
@flags.at
@flags.hide_future
@flags.plan
@flags.table_output
@flags.groups
@flags.reading()
@flags.storage
def explain(
    model: str,
    source: tuple[str, ...],
    factors: bool,
    detail: bool,
    at: str | None,
    hide_future: bool,
    plan: str | None,
    groups: Any,
    output: str | None,
    **options: Any,
) -> None:
    """Split a forecast into baseline, common and own parts."""
    if factors and (at or not hide_future or detail or plan or groups):
        raise click.UsageError(
            "--factors covers all of SOURCE, so --at, --no-hide-future, --detail, --plan and groups do not apply."
            " Drop them."
        )
    loaded = tsar_dask.load_model(model, options["storage_options"])
    if factors:
        table = loaded.factors(source, **options).reset_index(names="ds")
    else:
        table = loaded.explain(source, at, groups=groups, plan=plan, detail=detail, hide_future=hide_future, **options)
    deliver(table, output, options["storage_options"])


@click.command()
@click.argument("path")
@click.option("--table", type=click.Choice(["series", "trace", "directions"]), help="Give one of a model's tables.")
@flags.table_output
@flags.reading()
@flags.storage
def inspect(path: str, table: str | None, output: str | None, read: dict[str, Any], storage_options: Any) -> None:
    """Describe a model, a registry, a store or a table file."""
    from tsar_dask.data.location import Location
    from tsar_dask.data.options import ReadOptions
    from tsar_dask.data.sources import open_panel
    from tsar_dask.model.saved.loading import holds_model
    from tsar_dask.operations.ingest import describe

    if output and not table:
        raise click.UsageError("--output writes a table. Choose one with --table.")
    if not table and not holds_model(Location.of(path, storage_options)):
        say_outline(describe(open_panel(path, ReadOptions.parse(read), storage_options)))
        return
    model = tsar_dask.load_model(path, storage_options)
    if table:
        frame = getattr(model, table)
        labelled = (
            frame if table == "trace" else frame.set_axis(frame.index.to_flat_index()).reset_index(names="unique_id")
        )
        deliver(labelled, output, storage_options)
        return
    say(model)
    say(f"\nBaselines (all with --table series)\n{model.series.to_string(max_rows=12)}")
    if len(model.trace):
        say(f"\nSearch trace\n{model.trace.to_string(index=False)}")


@click.command()
@click.argument("model")
@flags.sources
@click.option("--output", "-o", required=True, metavar="PATH", help="A new store, or a table file such as filled.csv.")
@flags.levels
@click.option("--max-gap", metavar="ROWS|LENGTH", help="Leave longer gaps open, such as 24 or 3D.")
@click.option("--edges", is_flag=True, help="Also fill before a series' first reading and after its end.")
@flags.cluster
@flags.reading()
@flags.storage
def impute(model: str, source: tuple[str, ...], output: str, open_client: flags.OpenClient, **options: Any) -> None:
    """Copy SOURCE with its gaps filled."""
    with open_client() as client:
        filled = tsar_dask.impute(model, source, output, level=options.pop("levels"), client=client, **options)
    say(f"Filled {filled:,} cells.")


@click.command()
@click.argument("model")
@flags.sources
@click.option(
    "--output", "-o", default="report.html", show_default=True, metavar="FILE", help="Where to write the page."
)
@flags.groups
@flags.cluster
@flags.reading()
@flags.storage
def report(model: str, source: tuple[str, ...], output: str, open_client: flags.OpenClient, **options: Any) -> None:
    """Write an HTML page of forecasts, accuracy and incidents."""
    with open_client() as client:
        tsar_dask.report(model, source, output, client=client, **options)
    say("Wrote the report.")
