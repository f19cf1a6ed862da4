"""Commands that fit models."""

from typing import Any

import click

import tsar_dask
from tsar_dask.cli import flags
from tsar_dask.cli.console import deliver, say


def _check_early(settings: dict[str, Any]) -> None:
    """Refuse bad settings before a cluster is started for them."""
    from tsar_dask.model.settings import Settings

    if "future" not in settings:
        raise click.UsageError("Missing option '--future'.")
    Settings.parse(settings)


@click.command()
@flags.sources
@click.option("--output", "-o", required=True, metavar="MODEL", help="Where to save the model.")
@click.option("--from", "earlier", metavar="MODEL", help="Start warm from this model, and take its settings.")
@flags.settings
@flags.cluster
@flags.reading("--source-timezone")
@flags.storage
def fit(
    source: tuple[str, ...],
    output: str,
    earlier: str | None,
    settings: dict[str, Any],
    open_client: flags.OpenClient,
    read: dict[str, Any],
    storage_options: dict[str, Any],
) -> None:
    """Fit a model to a store or to table files, and save it."""
    from tsar_dask.data.location import Location
    from tsar_dask.data.options import ReadOptions
    from tsar_dask.data.output import refuse_file_ending
    from tsar_dask.model.saved.format import refuse_to_overwrite
    from tsar_dask.model.saved.loading import parameters_of
    from tsar_dask.model.settings import Settings
    from tsar_dask.model.summary import as_text
    from tsar_dask.pipeline.engine import run
    from tsar_dask.pipeline.fit import fit_and_save, open_for_fit, open_for_refit

    if earlier is None:
        _check_early(settings)
    elif settings:
        raise click.UsageError(
            f"--from takes that model's settings, so drop --{next(iter(settings)).replace('_', '-')}."
        )
    refuse_to_overwrite(location := Location.of(output, storage_options))
    refuse_file_ending(location, "a model, a Zarr group")
    with open_client() as client:
        if earlier is None:
            panel, chosen, reading = open_for_fit(
                source, Settings.parse(settings), ReadOptions.parse(read), storage_options
            )
            warm = None
        else:
            panel, chosen, reading, warm = open_for_refit(
                parameters_of(earlier, storage_options), source, read, storage_options
            )
        fitted = run(client, lambda engine: fit_and_save(engine, panel, chosen, reading, warm, location))
    say(as_text(fitted, panel.names))


def _rolling(command: flags.Command) -> flags.Command:
    """Add the flags of forecasts from rolling origins."""
    added: list[Any] = [
        flags.sources,
        click.option("--model", metavar="MODEL", help="Test this model, instead of fitting one."),
        click.option("--origins", type=int, help="How many scattered times to forecast from.  [default: 50]"),
        click.option("--n-windows", type=int, help="Or this many evenly spaced ones; the last ends with the data."),
        click.option("--step-size", type=int, metavar="ROWS", help="Between those.  [default: the horizon]"),
        click.option("--start", metavar="TIME", help="The first origin.  [default: four fifths into the data]"),
        click.option("--refit-every", type=int, metavar="ORIGINS", help="Fit again after this many origins."),
        click.option("--season", type=int, metavar="ROWS", help="How far seasonal naive looks back."),
        *(flags.horizon, flags.levels, flags.table_output, flags.groups, flags.settings, flags.cluster),
        *(flags.reading("--source-timezone"), flags.storage),
    ]
    for flag in reversed(added):
        command = flag(command)
    return command


def _run_rolling(
    function: flags.Command,
    source: tuple[str, ...],
    output: str | None,
    settings: dict[str, Any],
    open_client: flags.OpenClient,
    **options: Any,
) -> None:
    if options["model"] is None:
        _check_early(settings | ({"future": options["h"]} if options["h"] else {}))
    with open_client() as client:
        table = function(source, client=client, **settings, **options)
    deliver(table, output, options["storage_options"])


@click.command()
@_rolling
@flags.by
@click.option("--pooled", is_flag=True, help="Pool all errors, into one row for each forecaster.")
def backtest(levels: tuple[float, ...], by: tuple[str, ...], pooled: bool, **options: Any) -> None:
    """Tabulate errors and coverage over rolling origins."""
    _run_rolling(tsar_dask.backtest, level=levels or (80, 95), by=by if by or pooled else None, **options)


@click.command("cross-validation")
@_rolling
@flags.quantiles
def cross_validation(levels: tuple[float, ...], **options: Any) -> None:
    """Forecast from rolling origins, beside the actual values."""
    _run_rolling(tsar_dask.cross_validation, level=levels, **options)
