"""A Spark application with two executor processes on 127.0.0.1, for tests and benchmarks."""

from contextlib import contextmanager, suppress

import psutil

from spillover_assets.config.spark import SparkSettings
from spillover_assets.warehouse.spark.session import open_session
from tests.spark.servers import wait_until


@contextmanager
def application(section):
    """Yields the driver's JVM. The product's sessions join this application, and all its processes end with it."""
    context = open_session(SparkSettings(**section)).sparkContext
    gateway = context._gateway
    jvm = psutil.Process(gateway.proc.pid)
    try:
        wait_until(lambda: context._jsc.sc().getExecutorIds().size() == 2, "two executors")
        yield jvm
    finally:
        processes = [*jvm.children(recursive=True), jvm]
        context.stop()
        gateway.shutdown()
        gateway.proc.stdin.close()  # which ends the JVM, once it has removed its temporary files
        for process in psutil.wait_procs(processes, timeout=10)[1]:
            with suppress(psutil.NoSuchProcess):
                process.kill()


def executors(jvm):
    """Their JVMs. Other children may have ended: the launch script's subshell can stay a zombie throughout."""
    found = []
    for child in jvm.children():
        with suppress(psutil.NoSuchProcess):
            if "CoarseGrainedExecutorBackend" in " ".join(child.cmdline()):
                found.append(child)
    return found
