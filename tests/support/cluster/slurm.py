"""Debian's Slurm on a `Cluster`: its controller on the third host, and two nodes."""

import os
import re

from tests.support.cluster import wait_for
from tests.support.runs import finish

_SETTINGS = """
ClusterName=onthefly
SlurmctldHost=node3
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir=/run/spool
SlurmctldPidFile=/run/slurmctld.pid
SlurmdPidFile=/run/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/linear
MpiDefault=pmi2
MailProg=/bin/true
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
KillWait=5
NodeName=node[1-2] CPUs=2 RealMemory=2000
PartitionName=all Nodes=ALL Default=YES State=UP
"""


class Slurm:
    def __init__(self, cluster):
        self._cluster, folder = cluster, cluster.folder / "slurm"
        (folder / "state").mkdir(parents=True)
        (folder / "slurm.conf").write_text(_SETTINGS.format(folder=folder))
        (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")  # it must name one, unused
        (folder / "munge.key").write_bytes(os.urandom(64))
        (folder / "munge.key").chmod(0o600)
        self._variables, self._log = {"SLURM_CONF": str(folder / "slurm.conf")}, folder / "log"
        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        options = [f"--{option}={folder}/munge.{ending}" for option, ending in files.items()]
        # `--force` lets it use a folder that only root can enter.
        self._daemon("node3", "munged", "--foreground", "--force", *options)
        wait_for((folder / "munge.socket").exists, self.log, 20)
        self._daemon("node3", "slurmctld", "-D")
        for host in ("node1", "node2"):
            self._daemon(host, "slurmd", "-D")
        wait_for(lambda: self.ask("sinfo", "-ho", "%D %T", status=None) == "2 idle", self.log, 60)

    def ask(self, *command, cwd=None, status=0):
        job = self._cluster.start("node3", command, cwd, **self._variables)
        return finish(job, status).stdout.strip()

    def job(self, number):
        return dict(re.findall(r"(\S+?)=(\S*)", self.ask("scontrol", "show", "job", number)))

    def log(self):
        return self._log.read_text()[-2500:]

    def _daemon(self, host, *command):
        self._cluster.start(host, command, log=self._log, **self._variables)
