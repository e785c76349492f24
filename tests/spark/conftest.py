from importlib.util import find_spec

import pytest

if not find_spec("pyspark"):
    collect_ignore_glob = ["*.py"]

# The data is small, so compiling for it would take most of the time.
_QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
_QUICK = {
    "spark.driver.extraJavaOptions": _QUICK_JVM,
    "spark.executor.extraJavaOptions": _QUICK_JVM,
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.shuffle.partitions": "2",
    "spark.locality.wait": "0",
    "spark.network.timeout": "600s",
}


@pytest.fixture
def server(tmp_path):
    """A Redis server of this test's own."""
    from tests.spark.servers import RedisServer

    with RedisServer(tmp_path / "redis") as started:
        yield started


@pytest.fixture
def section(server):
    """The project file's spark section. A test that runs a job also needs `spark`."""
    return _section(server.address)


def _section(redis):
    return {"master": "local-cluster[2,1,1024]", "redis": redis, "storage": "storage", "options": _QUICK}


@pytest.fixture(scope="session")
def spark():
    """The driver's JVM."""
    from tests.spark.application import application

    with application(_section("127.0.0.1")) as jvm:
        yield jvm


@pytest.fixture
def executor_disk(tmp_path, monkeypatch):
    """For tests that run an executor's tasks in this process."""
    monkeypatch.setenv("SPARK_LOCAL_DIRS", str(tmp_path))
    return tmp_path / "spillover-mirror"
