"""Run one retraining on Slurm workers that live as long as it does. It needs dask-jobqueue and tsar-dask[tls]."""

import argparse
import json
import os
import signal
import sys
from tempfile import TemporaryDirectory

from dask_jobqueue import SLURMCluster
from distributed import Client

from tsar_dask import retrain

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job")
    parser.add_argument("--interface", required=True, help="the nodes' private network, such as ib0")
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--cores", type=int, default=8, help="of each job")
    parser.add_argument("--queue")
    parser.add_argument("--walltime", default="04:00:00", help="of each job; no shorter than the batch job's own")
    arguments = parser.parse_args()

    # Slurm ends a job with SIGTERM. As an exit, it closes the cluster, which cancels the workers' jobs.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    with (
        # Whoever reaches a scheduler can run code on it, so it admits only those who can read this run's keys.
        TemporaryDirectory(prefix=".tsar-dask-keys-", dir=".") as keys,
        SLURMCluster(
            cores=arguments.cores,
            processes=arguments.cores,
            memory=f"{4 * arguments.cores}GiB",
            queue=arguments.queue,
            walltime=arguments.walltime,
            interface=arguments.interface,
            worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
            security=True,
            shared_temp_directory=os.path.abspath(keys),
            scheduler_options={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        cluster.scale(jobs=arguments.jobs)
        client.wait_for_workers(1)  # however long the queue is; the batch job's own time is the limit
        summary = retrain(arguments.job, client=client)
    print(json.dumps(summary))
    sys.exit(3 if summary["status"] in ("stale", "empty", "suspect") else 0)  # as `tsar-dask retrain` does
