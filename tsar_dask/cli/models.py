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
@flags.table_output
@flags.reading()
@flags.storage
def predict(
    model: str, source: tuple[str, ...], at: str | None, levels: tuple[float, ...], output: str | None, **options: Any
) -> None:
    """Forecast every series, as CSV. Values after --at that SOURCE holds are used, unless hidden."""
    loaded = tsar_dask.load_model(model, options["storage_options"])
    deliver(loaded.forecast(source, levels, at, **options), output, options["storage_options"])


@click.command()
@click.argument("model")
@flags.sources
@click.option("--factors", is_flag=True, help="Give the factor series of SOURCE instead.")
@flags.at
@flags.hide_future
@flags.table_output
@flags.reading()
@flags.storage
def explain(
    model: str,
    source: tuple[str, ...],
    factors: bool,
    at: str | None,
    hide_future: bool,
    output: str | None,
    **options: Any,
) -> None:
    """Split a forecast into baseline, common part and own part."""
    if factors and (at or hide_future):
        raise click.UsageError("--factors covers all of SOURCE, so --at and --hide-future do not apply. Drop them.")
    loaded = tsar_dask.load_model(model, options["storage_options"])
    if factors:
        table = loaded.factors(source, **options).reset_index(names="ds")
    else:
        table = loaded.explain(source, at, hide_future=hide_future, **options)
    deliver(table, output, options["storage_options"])


@click.command()
@click.argument("path")
@click.option("--table", type=click.Choice(["series", "trace", "directions"]), help="Give one of a model's tables.")
@flags.table_output
@flags.reading()
@flags.storage
def inspect(path: str, table: str | None, output: str | None, read: dict[str, Any], storage_options: Any) -> None:
    """Describe a model, a registry's current version, a store or a table file."""
    from tsar_dask.data.location import Location
    from tsar_dask.data.options import ReadOptions
    from tsar_dask.data.sources import open_panel
    from tsar_dask.model.loading import holds_model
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
@click.option("--output", "-o", required=True, metavar="STORE")
@flags.cluster
@flags.reading()
@flags.storage
def impute(model: str, source: tuple[str, ...], output: str, open_client: flags.OpenClient, **options: Any) -> None:
    """Copy SOURCE to a new store, with every gap filled and marked."""
    with open_client() as client:
        filled = tsar_dask.impute(model, source, output, client=client, **options)
    say(f"Filled {filled:,} cells.")


@click.command()
@click.argument("model")
@flags.sources
@click.option("--output", "-o", default="report.html", show_default=True, metavar="FILE")
@flags.cluster
@flags.reading()
@flags.storage
def report(model: str, source: tuple[str, ...], output: str, open_client: flags.OpenClient, **options: Any) -> None:
    """Write one HTML page on a model's accuracy, its data and what it learned."""
    with open_client() as client:
        tsar_dask.report(model, source, output, client=client, **options)
    say("Wrote the report.")
