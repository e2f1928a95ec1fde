"""Real processes on loopback, and ways to talk to them."""

import contextlib
import http.client
import itertools
import json
import os
import random
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np

import insitu

ROOT = Path(__file__).parents[2]
# The module brings the same command, a little slower to start.
INSITU = [os.environ["INSITU_BINARY"]] if "INSITU_BINARY" in os.environ else [sys.executable, "-m", "insitu"]


def clustered(rows, dim=16, seed=0):
    centers = np.random.default_rng(0).normal(size=(40, dim))
    random = np.random.default_rng(seed + 1)
    return (centers[random.integers(40, size=rows)] + random.normal(size=(rows, dim))).astype(np.float32)


def eventually(holds, seconds=60):
    until = time.monotonic() + seconds
    while not (value := holds()):
        assert time.monotonic() < until, "it did not come about in time"
        time.sleep(0.02)
    return value


def clean_environment(more=None):
    """Nothing of the user's own settings, credentials or proxies reaches a process under test."""
    unwanted = re.compile(r"^(INSITU_|AWS_|ETCD)|_proxy$", re.IGNORECASE)
    return {name: value for name, value in os.environ.items() if not unwanted.search(name)} | (more or {})


def run(*words, code=0, env=None):
    done = subprocess.run(
        [*INSITU, *map(str, words)], capture_output=True, text=True, env=clean_environment(env), timeout=120
    )
    assert done.returncode == code, done.stderr
    return done.stderr if code else done.stdout


# Below the range from which the system picks ports, so that no connection takes one before its server binds it.
FIRST_PORT = int(os.environ.get("FIRST_TEST_PORT", "20000"))
PORTS = itertools.cycle(random.sample(range(FIRST_PORT, FIRST_PORT + 12_000), 12_000))


def free_port():
    for port in PORTS:
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


class Process:
    """A process that can be killed, paused and started again, with its log in a file."""

    def __init__(self, command, log, env=None):
        self.command, self.log_file, self.env = list(map(str, command)), log, env
        self.start()

    def start(self):
        with open(self.log_file, "ab") as log:
            self.log_start = log.tell()
            self.child = subprocess.Popen(self.command, stdout=log, stderr=log, env=clean_environment(self.env))

    def log(self):
        return self.log_file.read_bytes()[self.log_start :].decode(errors="replace")

    def await_log(self, pattern):
        def found():
            ended = self.child.poll() is not None
            match = re.search(pattern, self.log())
            assert match or not ended, self.log()
            return match

        return eventually(found)

    def signal(self, number):
        self.child.send_signal(number)

    def kill(self):
        self.signal(signal.SIGKILL)
        self.child.wait()


class Node(Process):
    """An insitu process that listens. It comes back on the same port."""

    def __init__(self, words, log, env=None, host="127.0.0.1", prefix=()):
        self.host = host
        super().__init__([*prefix, *INSITU, *words, "--listen", f"{host}:{free_port()}"], log, env)

    def start(self):
        super().start()
        self.url, port = self.await_log(r"listening on (https?://[\d.]+:(\d+))").groups()
        self.port = int(port)

    def call(self, method, path, body=None, headers=None, timeout=60):
        """The status, and the body as JSON if it is that."""
        with contextlib.closing(http.client.HTTPConnection(self.host, self.port, timeout=timeout)) as connection:
            connection.request(method, path, json.dumps(body) if isinstance(body, dict) else body, headers or {})
            response = connection.getresponse()
            text = response.read().decode()
            return response.status, json.loads(text) if "json" in response.getheader("content-type", "") else text

    def metric(self, name):
        match = re.search(rf"^{re.escape(name)} (\S+)$", self.call("GET", "/metrics")[1], re.MULTILINE)
        return float(match[1]) if match else 0


class Proxy:
    """A link that can be cut, and that can lose what comes back."""

    def __init__(self, port):
        self.target, self.listener = port, socket.create_server(("127.0.0.1", 0))
        self.port = self.listener.getsockname()[1]
        self.up, self.deaf, self.sockets, self.bytes = True, False, set(), 0
        # Bytes after whose passing nothing more comes back.
        self.deaf_after = None
        # Nothing passes on a connection whose first request has these bytes.
        self.blocked = None
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        with contextlib.suppress(OSError):
            while near := self.listener.accept()[0]:
                try:
                    far = socket.create_connection(("127.0.0.1", self.target))
                except (OSError, TypeError):
                    near.close()
                    continue
                self.sockets |= {near, far}
                opening = []
                for source, sink in ((near, far), (far, near)):
                    source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self.pump, args=(source, sink, source is far, opening), daemon=True).start()

    def pump(self, source, sink, back, opening):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                self.bytes += len(data)
                self.deaf |= bool(self.deaf_after and self.deaf_after in data)
                if not opening:
                    opening.append(data)
                blocked = (pattern := self.blocked) and pattern in opening[0]
                if self.up and not blocked and not (back and self.deaf):
                    sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
        self.sockets.discard(source)

    def cut(self):
        """Bytes vanish, and neither end is told."""
        self.up = False

    def mend(self):
        """Connections that have lost bytes are of no more use."""
        self.up, self.deaf, self.blocked, old = True, False, None, list(self.sockets)
        for end in old:
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def close(self):
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()
        self.mend()


NAMES = (f"index-{number}" for number in itertools.count())


def create(host, dim, name=None, **options):
    """An empty index in the folder or on the node of the fixture `host`."""
    name = name or next(NAMES)
    if isinstance(host, Node):
        return insitu.Server(host.url).create(name, dim, **options)
    return insitu.create(host / name, dim=dim, **options)
