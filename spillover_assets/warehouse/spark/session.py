"""The process's one Spark application, and running Python on its executors."""

import gc
import os
import re
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spillover_assets.config.spark import SparkSettings
from spillover_assets.errors import SpilloverError

if TYPE_CHECKING:
    from pyspark import RDD
    from pyspark.sql import SparkSession

_DEFAULTS = {
    "spark.app.name": "spillover",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.log.level": "ERROR",
    "spark.driver.maxResultSize": "0",
    "spark.sql.catalogImplementation": "in-memory",
}
_ON_ONE_MACHINE = {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.sql.shuffle.partitions": "8",
}
# Results depend on these, so they are set last.
_REQUIRED = {
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.ansi.enabled": "true",
    "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS",
    "spark.sql.parquet.datetimeRebaseModeInWrite": "CORRECTED",
    "spark.sql.parquet.datetimeRebaseModeInRead": "CORRECTED",
    "spark.sql.files.ignoreMissingFiles": "false",
    "spark.sql.files.ignoreCorruptFiles": "false",
    "spark.sql.files.maxRecordsPerFile": "0",
    "spark.sql.sources.parallelPartitionDiscovery.threshold": "100000",
}


def open_session(settings: SparkSettings) -> "SparkSession":
    """A session with its own views. The application is started once, and ends with the process."""
    require_installed()
    from pyspark.sql import SparkSession

    local = settings.master.startswith("local")
    if local:
        _stay_on_this_machine()
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    options = _DEFAULTS | (_ON_ONE_MACHINE if local else {}) | settings.options | {"spark.master": settings.master}
    try:
        session = SparkSession.builder.config(map=dict(options)).getOrCreate().newSession()
    except Exception as error:
        raise SpilloverError(
            f'Spark did not start with the master "{settings.master}": {_cause(error)} '
            "Check the spark section of spillover.yaml, and that the cluster is up."
        ) from None
    for name, value in (settings.options | _REQUIRED).items():
        if name in _REQUIRED or session.conf.isModifiable(name):  # the application may be older than these options
            session.conf.set(name, value)
    return session


def require_installed() -> None:
    if not all(map(find_spec, ("pyspark", "redis", "fastdigest"))):
        raise SpilloverError("engine: spark needs the spark extra. In a checkout, run pip install '.[spark]'.")
    home = os.environ.get("JAVA_HOME")
    if not shutil.which("java", path=Path(home, "bin") if home else None):
        raise SpilloverError("engine: spark needs Java 17 or later. Install it, and put it on PATH or set JAVA_HOME.")


def _stay_on_this_machine() -> None:
    import pyspark

    os.environ.setdefault("SPARK_HOME", str(Path(pyspark.__file__).parent))
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    os.environ.setdefault("SPARK_LOCAL_HOSTNAME", "localhost")


@contextmanager
def failures_explained() -> Iterator[None]:
    """Turn a job that Spark gave up on into a message. SQL that it cannot read is our own fault, and stays as it is."""
    from py4j.protocol import Py4JError
    from pyspark.errors import AnalysisException, PySparkException

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")  # we pass it only Arrow
            yield
    except AnalysisException:
        raise
    except (Py4JError, PySparkException, ConnectionError) as error:
        raise SpilloverError(
            f"A Spark job failed: {_cause(error)} Nothing was half-written. Check that every executor has this "
            "release of spillover-assets, enough memory, and the sources and spark.storage at the same paths."
        ) from error


def _cause(error: Exception) -> str:
    """The last exception that a trace names."""
    named = re.findall(r"^(?:Caused by: |: )?([\w.$]*(?:Error|Exception)\b.*)$", str(error), re.MULTILINE)
    return (named[-1] if named else str(error).strip().partition("\n")[0] or repr(error))[:400].rstrip(". ") + "."


def collect(items: "RDD[Any]", function: Callable[[Any], Any]) -> list[Any]:
    """`function` of each item, in order. The first SpilloverError is raised here as it was there, and not retried."""
    with failures_explained():
        results = items.map(partial(_or_refusal, function)).collect()
    for result in results:
        if isinstance(result, SpilloverError):
            raise result
    return results


def _or_refusal(function: Callable[[Any], Any], item: Any) -> Any:
    try:
        return function(item)
    except SpilloverError as refusal:
        return refusal
    finally:
        _spare_the_collector(len(sys.modules))


@cache
def _spare_the_collector(_modules: int) -> None:
    """PySpark collects garbage after each task. With Numba loaded, that takes far longer than a small round's work."""
    gc.collect()
    gc.freeze()
