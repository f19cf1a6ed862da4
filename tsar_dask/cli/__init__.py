"""The command line: parsing and printing only."""

import io
import logging
import os
import signal
import sys

import click

from tsar_dask.cli import data, fitting, models, registries
from tsar_dask.cli.console import show_progress_and_warnings
from tsar_dask.errors import TsarError
from tsar_dask.urls import without_credentials
from tsar_dask.version import __version__

INTERRUPTED = 130


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="tsar-dask")
@click.option("--quiet", "-q", is_flag=True, help="Show no progress on stderr.")
@click.pass_context
def program(context: click.Context, quiet: bool) -> None:
    """Forecast and fill in very wide time series with gaps."""
    context.with_resource(show_progress_and_warnings(quiet))


for command in (
    *(data.ingest, data.trim, data.correlate, fitting.fit, fitting.backtest, fitting.cross_validation),
    *(models.sample, models.fitted_values, models.anomalies, models.incidents),
    *(models.predict, models.explain, models.inspect, models.impute, models.report),
    *(registries.retrain, registries.monitor, registries.versions, registries.rollback),
):
    program.add_command(command)


def _our_word(error: click.ClickException) -> str:
    """Other libraries call some things by other words, which are not near enough for click to suggest ours."""
    if isinstance(error, click.NoSuchOption) and error.ctx and error.option_name == "--horizon":
        has_future = any("--future" in each.opts for each in error.ctx.command.params)
        return "The horizon of a fit is --future.\n" if has_future else ""
    return "To forecast with a model from 'fit', use 'predict'.\n" if "command 'forecast'" in error.message else ""


def main(arguments: list[str] | None = None) -> int:
    """Run a command and return its exit code. What a user can mend is shown without a traceback."""
    # A pipe's default encoding, on Windows or under cron, may lack the letters of a series' name.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    # Schedulers stop a job with SIGTERM, which deserves the same clean-up as Ctrl-C.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return program.main(arguments, prog_name="tsar-dask", standalone_mode=False) or 0
    except click.ClickException as error:
        shown = io.StringIO()
        error.show(shown)
        click.echo(without_credentials(shown.getvalue()) + _our_word(error), err=True, nl=False)
        return error.exit_code
    except click.Abort:
        click.echo("Interrupted.", err=True)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (TsarError, OSError) as error:
        click.echo(f"Error: {without_credentials(str(error))}", err=True)
        # Zarr abandons its other reads when one fails, and asyncio would report each of them at the exit.
        logging.getLogger("asyncio").setLevel(logging.CRITICAL)
        return 1
    except MemoryError as error:
        click.echo(f"Error: Out of memory. {error}. Use fewer series or rows, or a larger machine.", err=True)
        return 1
    finally:
        signal.signal(signal.SIGTERM, previous)
