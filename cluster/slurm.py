"""Run one dgs command on workers that Slurm starts, and cancel them afterwards. Needs dask-jobqueue.

python cluster/slurm.py --host 10.0.0.1 --jobs 8 --cores 16 --memory 64GiB -- sample roads/ -m 128 -o run
"""

import argparse
import signal
import subprocess
import sys

from dask_jobqueue import SLURMCluster
from distributed import Security


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--host", required=True, help="this machine's address, as the compute nodes see it")
    parser.add_argument("--jobs", type=int, required=True, help="Slurm jobs, of one worker each")
    parser.add_argument("--cores", type=int, required=True, help="for each job")
    parser.add_argument("--memory", required=True, help="for each job, such as 64GiB")
    parser.add_argument("--walltime", default="01:00:00")
    parser.add_argument("--partition")
    parser.add_argument("--account")
    parser.add_argument("command", nargs="+", help="the arguments of dgs, after --")
    options = parser.parse_args()
    if not Security().require_encryption:
        parser.error("others could run code on these workers: run cluster/certificates.sh and set DASK_CONFIG first")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _: sys.exit(128 + received))  # leave by way of cancelling the jobs

    with SLURMCluster(
        cores=options.cores,
        processes=1,
        memory=options.memory,
        walltime=options.walltime,
        queue=options.partition,
        account=options.account,
        protocol="tls",  # without "://", or workers take the address that faces the Internet, not the scheduler
        security=Security(),
        scheduler_options={"host": options.host, "dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard"],
    ) as cluster:
        cluster.adapt(minimum_jobs=options.jobs, maximum_jobs=options.jobs)  # replaces jobs that end
        print(f"waiting for {options.jobs} Slurm jobs to start", file=sys.stderr)
        cluster.wait_for_workers(options.jobs)
        return subprocess.call(
            [sys.executable, "-m", "dgs", *options.command, "--scheduler", cluster.scheduler_address]
        )


if __name__ == "__main__":
    sys.exit(main())
