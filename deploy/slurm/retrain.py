"""Run one retraining on Slurm workers that live as long as it does. It needs the package dask-jobqueue."""

import argparse
import json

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

    with (
        SLURMCluster(
            cores=arguments.cores,
            processes=arguments.cores,
            memory=f"{4 * arguments.cores}GiB",
            queue=arguments.queue,
            walltime=arguments.walltime,
            interface=arguments.interface,
            worker_extra_args=["--no-dashboard"],
            scheduler_options={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        cluster.scale(jobs=arguments.jobs)
        client.wait_for_workers(1)  # however long the queue is; the batch job's own time is the limit
        summary = retrain(arguments.job, client=client)
    print(json.dumps(summary))
