"""Where the heavy stages run when the engine is Spark."""

import re
from typing import Any
from urllib.parse import urlsplit

from pydantic import Field, field_validator

from spillover_assets.config.base import Section

PASSWORD_VARIABLE = "SPILLOVER_REDIS_PASSWORD"


class SparkSettings(Section):
    master: str = Field(min_length=1)
    redis: str
    """One server, or any node of a Redis Cluster."""
    storage: str = Field(min_length=1)
    """A folder that the driver and every executor see at the same path."""
    driver_edges: int = Field(50_000_000, ge=1)
    """The largest graph that the driver clusters. A larger one is first contracted on the executors."""
    shard_edges: int = Field(5_000_000, ge=1000)
    """About how many edges one task holds."""
    freeze: bool = True
    """False visits every user in every sweep."""
    options: dict[str, str] = Field(default_factory=dict)
    """Spark's own properties, such as spark.executor.memory."""

    @field_validator("redis")
    @classmethod
    def _address(cls, given: str) -> str:
        """Validates the address of Redis. No message repeats it, since it may hold a password."""
        url = given if "://" in given else f"redis://{given}"
        if re.search(r"://.*:.*@|password=", url, re.IGNORECASE):
            raise ValueError(f"the address must not hold a password. Put it in the variable {PASSWORD_VARIABLE}.")
        try:
            parts = urlsplit(url)
            valid = parts.scheme in ("redis", "rediss") and parts.hostname and parts.port != 0
        except ValueError:
            valid = False
        if not valid:
            raise ValueError("write the address as redis://host:6379, or rediss://host:6379 for TLS.")
        return url

    @field_validator("storage")
    @classmethod
    def _mounted(cls, given: str) -> str:
        if "://" in given:
            raise ValueError("this must be a folder. Mount the storage at the same path on every machine.")
        return given

    @field_validator("options", mode="before")
    @classmethod
    def _booleans_as_text(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {name: str(value).lower() if isinstance(value, bool) else value for name, value in given.items()}
