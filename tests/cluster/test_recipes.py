"""The recipes of cluster/, on hosts that are network namespaces."""

import os
import shutil
import socket
import subprocess
import sys
from importlib.util import find_spec

import pytest

from tests.cluster.harness import ROOT, Cluster, environment, eventually, running
from tests.cluster.hosts import Hosts
from tests.cluster.jobs import arguments, finish, picks, sample

SLURM_SETTINGS = """
ClusterName=dgs
SlurmctldHost={host}({address})
SlurmUser=root
AuthInfo=socket={folder}/munge
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/pgid
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0
NodeName={host} NodeAddr={address} CPUs=2 RealMemory=8000
PartitionName=main Nodes=ALL Default=YES
"""


@pytest.fixture
def hosts():
    with Hosts() as hosts:
        yield hosts


@pytest.fixture
def tls(tmp_path, monkeypatch):
    if not shutil.which("openssl"):
        pytest.skip("needs openssl")
    subprocess.run([ROOT / "cluster/certificates.sh", tmp_path / "tls"], check=True, capture_output=True)
    monkeypatch.setenv("DASK_CONFIG", str(tmp_path / "tls/dask.yaml"))


@pytest.fixture
def slurm(hosts, tmp_path, monkeypatch):
    if not (find_spec("dask_jobqueue") and all(map(shutil.which, ["munged", "slurmctld", "slurmd", "sbatch"]))):
        pytest.skip("needs Slurm, MUNGE and dask-jobqueue")
    folder = tmp_path / "slurm"
    folder.mkdir()
    host = socket.gethostname().partition(".")[0]
    (folder / "slurm.conf").write_text(SLURM_SETTINGS.format(host=host, address=hosts.hub_address, folder=folder))
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")  # which does nothing unless asked
    (folder / "munge.key").write_bytes(os.urandom(128))
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    monkeypatch.chdir(folder)
    files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
    hosts.enter_context(running([*hosts.hub, "munged", "--foreground", "--force", f"--socket={folder}/munge", *files]))
    eventually((folder / "munge").exists)
    for daemon in ("slurmctld", "slurmd"):
        # In a process namespace, so that its jobs end with it. The shell reaps orphans.
        alone = ["unshare", "--pid", "--fork", "--mount-proc", "sh", "-c", f"{daemon} -D & wait"]
        hosts.enter_context(running([*hosts.hub, *alone]))

    def ask(*command):
        return subprocess.run([*hosts.hub, *command], capture_output=True, text=True, env=environment()).stdout.strip()

    eventually(lambda: ask("sinfo", "--noheader", "--format=%T") == "idle")
    return ask


def test_hosts_by_hand_with_tls(hosts, tls, graph, expected, tmp_path):
    with Cluster(tmp_path, hosts.hub_address, hosts.hub) as cluster:
        for _ in range(2):
            cluster.add_worker(*hosts.add_spoke())
        assert cluster.address.startswith("tls://10.0.0.1:")
        wait = f"import distributed; distributed.Client({cluster.address!r}).wait_for_workers(2)"
        finish([*hosts.hub, sys.executable, "-c", wait])

        for name, routed in (("direct", True), ("no route to the workers", False)):
            _, driver = hosts.add_spoke(routed)
            told = sample(graph, tmp_path / name, "--scheduler-file", cluster.file, prefix=driver)
            assert "2 workers of tls://" in told
            assert picks(tmp_path / name) == expected

        flags = ["--scheduler", cluster.address]
        told = sample(graph, tmp_path / "stranger", *flags, prefix=driver, status=1, DASK_CONFIG="")
        assert "TLS settings" in told


def test_slurm(hosts, tls, slurm, graph, expected, tmp_path):
    recipe = [sys.executable, ROOT / "cluster/slurm.py", "--host", hosts.hub_address]
    sizes = ["--jobs", 2, "--cores", 1, "--memory", "2GiB"]
    told = finish([*hosts.hub, *recipe, *sizes, "--", *arguments(graph, tmp_path / "run")])
    assert "2 workers of tls://" in told
    assert picks(tmp_path / "run") == expected
    eventually(lambda: not slurm("squeue", "--noheader"))
    assert slurm("squeue", "--noheader", "--states=all", "--format=%T").split() == ["CANCELLED"] * 2
