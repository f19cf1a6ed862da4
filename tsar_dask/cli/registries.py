"""Commands that keep a registry."""

import json
from typing import Any

import click

import tsar_dask
from tsar_dask.cli import flags
from tsar_dask.cli.console import say

NOT_PUBLISHED = 3


@click.command()
@click.argument("job")
@click.option("--strict", is_flag=True, help=f"Exit with {NOT_PUBLISHED} if no version is published.")
@flags.cluster
def retrain(job: str, strict: bool, open_client: flags.OpenClient) -> int:
    """Run a job file: fit, judge and publish.

    The last line on stdout is a JSON summary.
    """
    from tsar_dask.retraining.job import read_job

    try:
        read_job(job)  # before a cluster is started for it
        with open_client() as client:
            summary = tsar_dask.retrain(job, client=client)
    except (tsar_dask.TsarError, OSError) as error:
        say(json.dumps({"status": "error", "reason": str(error)}))
        raise
    say(summary["reason"])
    say(json.dumps(summary))
    return NOT_PUBLISHED if strict and summary["status"] != "published" else 0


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
