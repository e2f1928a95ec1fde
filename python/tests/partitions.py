#!/usr/bin/env python3
"""The run of faults with each node and each member of etcd in a network namespace of its own, and links cut by nftables.

    unshare --user --map-root-user --net --mount python python/tests/partitions.py [FAULTS [SEED]]

It needs `ip` and `nft`. Everything stays inside the namespaces that `unshare` and this script make.
"""

import random
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

from chaos import shake
from rig import Rig

HUB, ETCD_HOSTS = "10.77.0.1", "10.77.0.2-10.77.0.4"


def shell(line):
    subprocess.run(line.split(), check=True)


def host(number):
    """A namespace with one link to the bridge, and the words that start a command in it."""
    name, address = f"insitu{number}", f"10.77.0.{number + 2}"
    shell(f"ip netns add {name}")
    shell(f"ip link add {name} type veth peer name eth0 netns {name}")
    shell(f"ip link set {name} master hub up")
    shell(f"ip -n {name} address add {address}/24 dev eth0")
    shell(f"ip -n {name} link set eth0 up")
    shell(f"ip -n {name} link set lo up")
    return {"host": address, "prefix": ["ip", "netns", "exec", name]}


def main():
    if "hub" in (links := [name for _, name in socket.if_nameindex()]) or any(
        name.startswith(("eth", "en", "wl")) for name in links
    ):
        sys.exit(__doc__)
    shell("mount -t tmpfs none /run")
    for line in ("link set lo up", "link add hub type bridge", f"address add {HUB}/24 dev hub", "link set hub up"):
        shell(f"ip {line}")
    seed = int(sys.argv[2]) if sys.argv[2:] else 1
    choice = random.Random(seed)

    def cut(node):
        """Drops what comes to a node, or what leaves it: all, or only to and from the store, or members of etcd."""
        nft, (hook, field) = (
            " ".join([*node.command[:4], "nft"]),
            choice.choice([("input", "saddr"), ("output", "daddr")]),
        )
        shell(f"{nft} add table ip cut")
        shell(f"{nft} add chain ip cut link {{ type filter hook {hook} priority 0 ; }}")
        shell(
            f"{nft} add rule ip cut link ip {field} {choice.choice([HUB, ETCD_HOSTS, ETCD_HOSTS, '10.77.0.0/24', '10.77.0.0/24'])} drop"
        )
        return lambda: shell(f"{nft} delete table ip cut")

    with tempfile.TemporaryDirectory() as folder:
        rig = Rig(Path(folder), s3=True, host=HUB, etcd_hosts=[host(number) for number in range(3)])
        rig.flags = ["--cluster-key", "shared", "--insecure"]
        try:
            for number, add in enumerate([rig.add_shard] * 3 + [rig.add_coordinator] * 2, 3):
                add(**host(number))
            shake(rig, int(sys.argv[1]) if sys.argv[1:] else 300, seed, cut)
        finally:
            rig.close()


if __name__ == "__main__":
    main()
