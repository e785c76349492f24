"""Real Redis servers on 127.0.0.1, for tests and benchmarks."""

import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

HOST = "127.0.0.1"
SLOTS = 16_384


def free_ports(count):
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in sockets]


def wait_until(condition, what):
    give_up = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < give_up, f"gave up waiting for {what}"
        time.sleep(0.05)


class RedisServer:
    def __init__(self, folder, password=None, in_cluster=False):
        assert shutil.which("redis-server"), "These tests need redis-server on PATH."
        folder.mkdir(parents=True, exist_ok=True)
        self.port, self.bus_port = free_ports(2)
        self.address = f"redis://{HOST}:{self.port}"
        self.client = redis.Redis(HOST, self.port, password=password, retry=Retry(NoBackoff(), 0))
        settings = {"bind": HOST, "port": self.port, "save": "", "dir": folder, "logfile": "redis.log"}
        if password:
            settings["requirepass"] = password
        if in_cluster:
            settings |= {"cluster-enabled": "yes", "cluster-port": self.bus_port, "cluster-announce-ip": HOST}
        self._arguments = [part for name, value in settings.items() for part in (f"--{name}", str(value))]

    def start(self):
        self.process = subprocess.Popen(["redis-server", *self._arguments])
        wait_until(self._answers, "redis-server")

    def _answers(self):
        assert self.process.poll() is None, "redis-server did not start"
        try:
            return self.client.ping()
        except redis.ConnectionError:
            return False

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.client.close()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()


@contextmanager
def redis_cluster(folder, count):
    with ExitStack() as stack:
        nodes = [stack.enter_context(RedisServer(folder / str(n), in_cluster=True)) for n in range(count)]
        for number, node in enumerate(nodes):
            send = node.client.execute_command
            send("CLUSTER", "SET-CONFIG-EPOCH", number + 1)
            send("CLUSTER", "ADDSLOTSRANGE", SLOTS * number // count, SLOTS * (number + 1) // count - 1)
            for other in nodes[:number]:
                send("CLUSTER", "MEET", HOST, other.port, other.bus_port)
        wait_until(lambda: all(node.client.cluster("info")["cluster_state"] == "ok" for node in nodes), "the cluster")
        yield nodes
