"""One GlusterFS volume, served by the third host of a `Cluster` with no management daemon."""

import os
import uuid

from tests.support.cluster import NAMES, wait_for
from tests.support.runs import finish

_PORT = 24010


def _graph(*layers):
    text, below = "", None
    for name, kind, options in layers:
        lines = [f"option {key} {value}" for key, value in options.items()]
        lines += [f"subvolumes {below}"] if below else []
        text += "\n".join([f"volume {name}", f"type {kind}", *lines, "end-volume\n"])
        below = name
    return text


def mount_everywhere(cluster, folder):
    """The folder at which every host now sees the volume."""
    brick, mount, log, identity = folder / "brick", folder / "mount", folder / "log", uuid.uuid4()
    brick.mkdir()
    mount.mkdir()
    os.setxattr(brick, "trusted.glusterfs.volume-id", identity.bytes)
    listening = {"transport-type": "tcp", "transport.socket.listen-port": _PORT}
    (folder / "server").write_text(
        _graph(
            ("disk", "storage/posix", {"directory": brick, "volume-id": identity, "reserve": 0}),
            ("locks", "features/locks", {}),
            ("brick", "performance/io-threads", {}),
            ("server", "protocol/server", listening | {"auth.addr.brick.allow": "10.77.0.*"}),
        )
    )
    remote = {"remote-host": "node3", "remote-port": _PORT, "remote-subvolume": "brick"}
    (folder / "client").write_text(
        _graph(
            ("client", "protocol/client", {"transport-type": "tcp"} | remote),
            ("behind", "performance/write-behind", {}),
            ("cache", "performance/io-cache", {}),
        )
    )

    def serve(host, program, graph, *more):
        cluster.start(host, [program, "-N", "-l", log, "-f", folder / graph, *more], log=log)

    def holds(host, command):
        return lambda: finish(cluster.start(host, ["sh", "-c", command]), None).returncode == 0

    serve("node3", "glusterfsd", "server")
    wait_for(holds("node3", f"ss -ltn | grep -q :{_PORT}"), log.read_text, 30)
    for host in NAMES:
        serve(host, "glusterfs", "client", mount)
        wait_for(holds(host, f"mountpoint -q {mount} && ls {mount}"), log.read_text, 30)
    return mount
