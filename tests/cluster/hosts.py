"""Network namespaces as hosts. None has a route to anywhere else."""

import os
import shutil
import subprocess
import uuid
from contextlib import ExitStack

import pytest


class Hosts(ExitStack):
    """A hub, and spokes that reach it and, if routed, each other."""

    hub_address = "10.0.0.1"

    def __init__(self):
        super().__init__()
        if not shutil.which("ip") or os.geteuid() != 0:
            pytest.skip("network namespaces need root and iproute2")
        self._spokes = 0
        self.hub = self._add()
        ip(self.hub, f"address add {self.hub_address}/32 dev lo")
        subprocess.run([*self.hub, "sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward"], check=True)

    def add_spoke(self, routed=True):
        """Its address, and the prefix that runs a command on it."""
        self._spokes += 1
        spoke, link, network = self._add(), f"spoke{self._spokes}", f"10.0.{self._spokes}"
        ip(self.hub, f"link add {link} type veth peer name hub netns {spoke[-1]}")
        ip(self.hub, f"address add {network}.1/24 dev {link}", f"link set {link} up")
        ip(spoke, f"address add {network}.2/24 dev hub", "link set hub up")
        ip(spoke, f"route add {'10.0.0.0/16' if routed else self.hub_address} via {network}.1")
        return f"{network}.2", spoke

    def _add(self):
        name = f"dgs-{uuid.uuid4().hex[:8]}"
        if subprocess.run(["ip", "netns", "add", name]).returncode:
            pytest.skip("network namespaces are not permitted here")
        self.callback(ip, [], f"netns delete {name}")
        prefix = ["ip", "netns", "exec", name]
        ip(prefix, "link set lo up")
        return prefix


def ip(prefix, *commands):
    for command in commands:
        subprocess.run([*prefix, "ip", *command.split()], check=True)
