"""A whole cluster of real processes: etcd, an S3 server, shards and coordinators."""

import json
import sys
from pathlib import Path

import insitu
from etcd import Etcd, answers
from harness import Node, Process, Proxy, eventually, free_port, run


class Rig:
    """With `proxied`, each node has a link of its own to each member of etcd, and each shard one from the coordinators.

    `etcd_hosts` says where each member of etcd runs, and `host` where the S3 server does.
    """

    def __init__(
        self, folder, s3=False, proxied=False, etcd_hosts=({},), etcd_flags=(), scheme="http", host="127.0.0.1"
    ):
        self.folder, self.proxied, self.processes, self.proxies = folder, proxied, [], []
        self.shards, self.coordinators, self.flags, self.env = [], [], [], {}
        self.etcd = Etcd(folder, etcd_hosts, etcd_flags, scheme, proxied)
        self.store = str(folder / "store")
        if s3:
            self.s3_url, self.store = f"http://{host}:{(port := free_port())}", "s3://bucket/some/prefix"
            self.keep(Process([sys.executable, "-m", "moto.server", "-H", host, "-p", port], folder / "s3.log"))
            eventually(lambda: answers(f"{self.s3_url}/bucket", "PUT"))
            self.env = {
                "AWS_ENDPOINT": self.s3_url,
                "AWS_ACCESS_KEY_ID": "dummy",
                "AWS_SECRET_ACCESS_KEY": "dummy",
                "AWS_REGION": "us-east-1",
            }
        self.etcd.await_start()

    def keep(self, process):
        self.processes.append(process)
        return process

    def proxy(self, port):
        self.proxies.append(Proxy(port))
        return self.proxies[-1]

    def node(self, role, *flags, **where):
        name, links = f"{role}-{len(self.processes)}", []
        for member in self.etcd.members if self.proxied else []:
            links.append(self.proxy(member.port))
            member.links.append(links[-1])
        words = [
            "cluster",
            role,
            "--etcd",
            ",".join(f"http://127.0.0.1:{link.port}" for link in links) or self.etcd.url,
            "--store",
            self.store,
        ]
        node = self.keep(
            Node(
                [*words, "--cache", self.folder / name, "--threads", 1, *self.flags, *flags],
                self.folder / f"{name}.log",
                self.env,
                **where,
            )
        )
        node.cache, node.links = self.folder / name, links
        return node

    def add_shard(self, *flags, **where):
        link = self.proxied and self.proxy(None)
        self.shards.append(
            shard := self.node("shard", *flags, *(["--advertise", f"127.0.0.1:{link.port}"] if link else []), **where)
        )
        shard.name = f"{shard.host}:{(link or shard).port}"
        if link:
            link.target = shard.port
            shard.links.append(link)
        eventually(lambda: shard.name in [node["name"] for node in self.status()["nodes"]])
        return shard

    def add_coordinator(self, *flags, **where):
        self.coordinators.append(self.node("coordinator", "--audit-share", 0, *flags, **where))
        return self.coordinators[-1]

    def connect(self, name, coordinator=0, **options):
        return insitu.connect(f"{self.coordinators[coordinator].url}/{name}", **options)

    def publish(self, index, name, replicas=2, code=0):
        words = [
            "--name",
            name,
            "--replicas",
            replicas,
            "--etcd",
            self.etcd.url,
            "--store",
            self.store,
            "--scratch",
            self.folder,
        ]
        return run("cluster", "publish", index, *words, env=self.env, code=code)

    def recover(self, *flags, store=None, code=0):
        words = ["--etcd", self.etcd.url, "--store", store or self.store, *flags]
        return run("cluster", "recover", *words, env=self.env, code=code)

    def status(self):
        return json.loads(run("cluster", "status", "--etcd", self.etcd.url, "--json", env=self.env))

    def holders(self):
        """The shards that serve each slice of the first index."""
        return [
            {node for node, lag in part["lag"].items() if lag is not None}
            for part in self.status()["indexes"][0]["slices"]
        ]

    def await_health(self, shards=None):
        """Until every list has all its replicas, and with `shards` until exactly those have them."""

        def settled():
            status = self.status()
            placed = {node for part in status["indexes"][0]["slices"] for node in part["lag"]}
            still = status["health"] == "healthy" and not any(index["moving"] for index in status["indexes"])
            return still and (shards is None or placed == {shard.name for shard in shards}) and status

        return eventually(settled, 90)

    def compactor(self):
        name = eventually(lambda: self.status()["compactor"])
        return next(node for node in self.coordinators if name.startswith(f"{node.host}:{node.port}-"))

    def objects(self):
        """The files of a store that is a folder, but for the journals."""
        return [path for path in Path(self.store).rglob("*") if path.is_file() and path.parent.name != "journal"]

    def stop_nodes(self):
        for node in self.shards + self.coordinators:
            node.kill()

    def start_nodes(self):
        for node in self.shards + self.coordinators:
            node.start()

    def close(self):
        for process in self.processes:
            process.kill()
        self.etcd.close()
        for proxy in self.proxies:
            proxy.close()
        for process in self.processes:
            assert "panicked" not in process.log_file.read_text(errors="replace")
