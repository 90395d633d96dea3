"""Hosts on one machine: each has its own network, name, shared memory and /run.

They hang on a bridge in one more network namespace, so no packet reaches the machine's own.
"""

import contextlib
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.support.runs import ROOT

NAMES = ["node1", "node2", "node3"]
ADDRESSES = {name: f"10.77.0.{number + 1}" for number, name in enumerate(NAMES)}


def need(*programs):
    """Skip unless the cluster's tests were asked for; then all that they need must be there."""
    if not os.environ.get("ONTHEFLY_CLUSTER_TESTS"):
        pytest.skip("it needs root and starts daemons; .ci/run sets ONTHEFLY_CLUSTER_TESTS=1")
    missing = [name for name in ("ip", "nsenter", *programs) if not shutil.which(name)]
    assert not missing, f"these are not installed: {missing}"


def wait_for(condition, what, seconds=240):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"no {what() if callable(what) else what}"
        time.sleep(0.1)
    return found


def _ip(words):
    return subprocess.check_output(["ip", *words.split()], text=True)


class Cluster:
    def __init__(self, folder):
        self.folder, self._prefix, self._holders = folder, f"onthefly-{os.getpid()}-", {}
        self._spaces, self._started = [], []

    def __enter__(self):
        try:
            self._build()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for name in self._spaces:
            self.kill(name, sparing=None)
            _ip(f"netns delete {self._prefix}{name}")
        for process in self._started:
            process.kill()
            process.wait()

    def entering(self, host):
        """The start of a command that is to run on a host."""
        return ["nsenter", f"--target={self._holders[host]}", "--net", "--uts", "--ipc", "--mount"]

    def start(self, host, command, cwd=None, log=None, **variables):
        own = {
            "PYTHONPATH": str(ROOT),
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        }
        inside = ["env", f"--chdir={cwd or self.folder}", *map(str, command)]
        with contextlib.ExitStack() as stack:
            file = stack.enter_context(log.open("a")) if log else subprocess.PIPE
            process = subprocess.Popen(
                [*self.entering(host), *inside],
                env=os.environ | own | {"TMPDIR": "/run"} | variables,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                text=True,
            )
        self._started.append(process)
        return process

    def processes(self, host):
        return [int(word) for word in _ip(f"netns pids {self._prefix}{host}").split()]

    def kill(self, host, sparing="holder"):
        """End all that the tests have started on a host, as a power cut would."""
        spared = {self._holders[host]} if sparing else set()
        while living := set(self.processes(host)) - spared:
            for number in living:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(number, signal.SIGKILL)
            time.sleep(0.05)

    def bytes_sent(self, host):
        path = "/sys/class/net/eth0/statistics/tx_bytes"
        return int(subprocess.check_output([*self.entering(host), "cat", path]))

    @property
    def remote_shell(self):
        """A program that stands for ssh."""
        return self.folder / "remote-shell"

    def _add_space(self, name):
        _ip(f"netns add {self._prefix}{name}")
        self._spaces.append(name)
        return self._prefix + name

    def _build(self):
        switch, table = self._add_space("switch"), self.folder / "hosts"
        _ip(f"-n {switch} link add hub up type bridge")
        table.write_text("127.0.0.1 localhost\n" + "".join(f"{ADDRESSES[n]} {n}\n" for n in NAMES))
        for name in NAMES:
            space, ready = self._add_space(name), self.folder / f"{name}.ready"
            _ip(f"-n {switch} link add {name} master hub up type veth peer eth0 netns {space}")
            _ip(f"-n {space} address add {ADDRESSES[name]}/24 dev eth0")
            for device in ("lo", "eth0"):
                _ip(f"-n {space} link set {device} up")
            script = (
                f"hostname {name} && mount --bind {shlex.quote(str(table))} /etc/hosts && "
                "mount -t tmpfs none /dev/shm && mount -t tmpfs -o mode=755 none /run && "
                f"touch {shlex.quote(str(ready))} && exec sleep 7200"
            )
            apart = ["unshare", "--uts", "--ipc", "--mount", "sh", "-c", script]
            self._started.append(subprocess.Popen(["ip", "netns", "exec", space, *apart]))
            self._holders[name] = self._started[-1].pid
            wait_for(ready.exists, f"host {name}", 20)
        cases = "".join(f'{n}) exec {shlex.join(self.entering(n))} sh -c "$*";;\n' for n in NAMES)
        self.remote_shell.write_text(
            '#!/bin/sh\nwhile [ "${1#-}" != "$1" ]; do shift; done\nhost=$1\nshift\n'
            f"case $host in\n{cases}esac\nexit 255\n"
        )
        self.remote_shell.chmod(0o755)
