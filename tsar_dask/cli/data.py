"""Commands that write stores from data alone."""

from typing import Any

import click

import tsar_dask
from tsar_dask.cli import flags
from tsar_dask.cli.console import say, say_outline


@click.command()
@flags.sources
@click.argument("store")
@click.option("--append", is_flag=True, help="Add later rows, new series and late values to the store.")
@click.option("--overwrite", is_flag=True, help="Let --append change stored values.")
@click.option("--allow-new-series", is_flag=True, help="Let --append take data in which most names are new.")
@click.option("--covariate", "covariates", multiple=True, metavar="NAME", help="A further column, known ahead.")
@click.option("--past-covariate", "past_covariates", multiple=True, metavar="NAME", help="One known only up to now.")
@click.option("--attribute", "attributes", multiple=True, metavar="NAME", help="Keep a column with one value a series.")
@flags.reading()
@flags.storage
def ingest(source: tuple[str, ...], store: str, **options: Any) -> None:
    """Turn table files into a Zarr store, or add them to one."""
    say_outline(tsar_dask.ingest(source, store, **options), "Missing in new data" if options["append"] else "Missing")


@click.command()
@click.argument("store")
@click.option("--before", metavar="TIME", help="Remove the rows that are earlier than this.")
@click.option("--after", metavar="TIME", help="Remove the rows that are later than this.")
@click.option("--series", multiple=True, metavar="NAME", help="Remove this series.")
@flags.storage
def trim(store: str, series: tuple[str, ...], **options: Any) -> None:
    """Remove rows or series from a store."""
    say_outline(tsar_dask.trim(store, series=series or None, **options))


@click.command()
@flags.sources
@click.option("--output", "-o", required=True, metavar="STORE", help="Where to write the correlations.")
@click.option("--max-lag", required=True, type=int, help="In steps, to either side.")
@click.option("--series", multiple=True, metavar="NAME", help="Only these series.")
@click.option("--baseline", multiple=True, metavar="TERM=N,…", help="Fix baseline terms, such as trend=0,daily=3.")
@flags.cluster
@flags.reading()
@flags.storage
def correlate(
    source: tuple[str, ...],
    output: str,
    series: tuple[str, ...],
    baseline: tuple[str, ...],
    open_client: flags.OpenClient,
    **options: Any,
) -> None:
    """Write the lag correlations of all pairs of series."""
    with open_client() as client:
        tsar_dask.correlate(
            source, output, series=series or None, baseline=flags.terms(baseline), client=client, **options
        )
    say("Wrote correlation(lag, series, other).")
