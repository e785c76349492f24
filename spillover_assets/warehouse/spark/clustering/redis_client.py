"""Connecting to one Redis server or a Redis Cluster, and saying what went wrong with it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import redis
from redis.backoff import ConstantBackoff
from redis.exceptions import AuthenticationError, OutOfMemoryError, RedisClusterException, RedisError
from redis.retry import Retry

from spillover_assets.config.spark import PASSWORD_VARIABLE
from spillover_assets.errors import SpilloverError

Client = Any
"""A `redis.Redis` or a `redis.RedisCluster`."""

_CONNECT_SECONDS, _REPLY_SECONDS = 10, 60


def connect(address: str) -> Client:
    """Connects with the password in this process's own environment, so that Spark never carries it."""
    options = {
        "password": os.environ.get(PASSWORD_VARIABLE) or None,
        "socket_connect_timeout": _CONNECT_SECONDS,
        "socket_timeout": _REPLY_SECONDS,
        "retry": Retry(ConstantBackoff(0.3), 2),
    }
    server = redis.Redis.from_url(address, **options)
    if not _is_cluster(server):
        return server
    server.close()
    return redis.RedisCluster.from_url(address, **options)


def _is_cluster(server: Client) -> bool:
    """HELLO is open to every user, where INFO is barred by the common rule -@dangerous."""
    reply = server.execute_command("HELLO")
    facts = reply if isinstance(reply, dict) else dict(zip(reply[::2], reply[1::2], strict=True))
    return facts.get(b"mode", facts.get("mode")) in (b"cluster", "cluster")


def failure(address: str, cause: str, cure: str) -> SpilloverError:
    server = urlsplit(address).netloc.rpartition("@")[2]
    return SpilloverError(f"Redis at {server} {cause}. No clusters were written. {cure}, and run again.")


@contextmanager
def redis_explained(address: str, client: str) -> Iterator[None]:
    """Rewords the Redis errors of `client` ("the driver" or "an executor"), leaving out any password in them."""
    try:
        yield
    except AuthenticationError:
        cure = f"Set {PASSWORD_VARIABLE} to its password in the environment of the driver and of every executor"
        raise failure(address, f"refused the login of {client}", cure) from None
    except OutOfMemoryError:
        raise failure(address, "is out of memory", "Raise its maxmemory or add nodes") from None
    except (RedisError, RedisClusterException) as error:
        said = " ".join(str(error).split())
        if password := os.environ.get(PASSWORD_VARIABLE):
            said = said.replace(password, "***")
        cure = "Check that it is up and that spark.redis in spillover.yaml names it"
        raise failure(address, f"did not answer {client} ({said[:200].rstrip('.')})", cure) from None


def require_kept(address: str, kept: bool) -> None:
    """Fails unless Redis kept the state, which it loses to a restart, an eviction or a failover to a stale replica."""
    if not kept:
        cure = "Keep it from restarting during a run, set its maxmemory-policy to noeviction"
        raise failure(address, "has lost the state of this run", cure)
