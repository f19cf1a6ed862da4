"""Commands that keep a registry."""

import json
from typing import Any

import click

import tsar_dask
from tsar_dask.cli import flags
from tsar_dask.cli.console import deliver, say

NOT_PUBLISHED = 3


@click.command()
@click.argument("job")
@click.option("--strict", is_flag=True, help=f"Exit with {NOT_PUBLISHED} whenever no version is published.")
@click.option("--accept", is_flag=True, help="Take a feed that contradicts the current model as real.")
@flags.cluster
def retrain(job: str, strict: bool, accept: bool, open_client: flags.OpenClient) -> int:
    """Run a job file: fit, judge and publish.

    The last line on stdout is a JSON summary. If the feed is bad, no forecast is written, and the exit code is 3.
    """
    from tsar_dask.retraining.retrain import BAD_FEEDS, Run

    run = Run(job, accept)
    try:
        run.complete(open_client)
        say(run.outcome["reason"])
    finally:
        say(json.dumps(run.outcome))
    status = run.outcome["status"]
    return NOT_PUBLISHED if status in BAD_FEEDS or (strict and status != "published") else 0


@click.command()
@click.argument("registry")
@flags.sources
@flags.by
@click.option("--start", metavar="TIME", help="Only readings from this time on.")
@click.option("--season", type=int, metavar="ROWS", help="How far seasonal naive looks back.")
@flags.table_output
@flags.groups
@flags.cluster
@flags.reading()
@flags.storage
def monitor(
    registry: str, source: tuple[str, ...], output: str | None, open_client: flags.OpenClient, **options: Any
) -> None:
    """Score a job's kept forecasts against the readings."""
    with open_client() as client:
        table = tsar_dask.monitor(registry, source, client=client, **options)
    deliver(table, output, options["storage_options"])


@click.command()
@click.argument("registry")
@click.option("--json", "as_json", is_flag=True, help="Give all that each version records.")
@flags.storage
def versions(registry: str, as_json: bool, storage_options: dict[str, Any]) -> None:
    """List a registry's versions. A star marks the current one."""
    table = tsar_dask.versions(registry, storage_options)
    if as_json:
        say(table.to_json(orient="records", indent=1))
        return
    brief = table[["version", "created", "data_end", "series"]].assign(
        search=table["warm_runs"].map(lambda runs: "warm" if runs else "full"),
        error=table["errors"].str["tsar"],
        naive=table["errors"].str["seasonal_naive"],
    )
    brief.insert(0, "", table["current"].map({True: "*", False: ""}))
    say(brief.to_string(index=False, float_format="{:.4g}".format))


@click.command()
@click.argument("registry")
@click.argument("version", type=int, required=False)
@flags.storage
def rollback(registry: str, version: int | None, storage_options: dict[str, Any]) -> None:
    """Make an earlier version of a registry current.

    Without VERSION, that is the one before the current one.
    """
    say(f"Version {tsar_dask.rollback(registry, version, storage_options)} is current.")
