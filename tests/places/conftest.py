import os
import sys

import pytest

from spillover_assets.sources.places.databases import session
from tests.places.stores import PASSWORD, Bucket, PostgresTable, SqliteTable
from tests.support.postgres import postgres_server
from tests.support.seaweed import KEYS, REGION, Seaweed
from tests.support.servers import Relay


def _only_this_machine(event, arguments):
    """No test may reach another host, as a client that lacks its keys would: it asks a metadata address for some."""
    address = arguments[1] if event == "socket.connect" else arguments if event == "socket.getaddrinfo" else None
    if isinstance(address, tuple) and address[0] not in ("127.0.0.1", "localhost", None):
        raise AssertionError(f"A test tried to reach {address[0]}")


@pytest.fixture(scope="module", autouse=True)
def sealed():
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "PG")) or name.lower().endswith("_proxy")]:
            patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_CONFIG_FILE", os.devnull)
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
        patch.setenv("AWS_MAX_ATTEMPTS", "1")
        patch.setattr(session, "PAUSE", 0.1)
        active = [True]
        sys.addaudithook(lambda *event: active and _only_this_machine(*event))
        yield
        active.clear()


@pytest.fixture(scope="session")
def seaweed(tmp_path_factory):
    server = Seaweed(tmp_path_factory.mktemp("seaweed"))
    server.start()
    yield server
    server.stop()


@pytest.fixture(scope="session")
def postgres():
    with postgres_server() as server:
        yield server


@pytest.fixture
def bucket(seaweed, monkeypatch):
    """A new bucket, which the product reaches through a relay with the usual variables of AWS."""
    relay = Relay(seaweed.port)
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{relay.port}")
    monkeypatch.setenv("AWS_DEFAULT_REGION", REGION)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "reader")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", KEYS["reader"])
    yield Bucket(seaweed, relay)
    relay.close()


@pytest.fixture
def pg(postgres, monkeypatch):
    """A new database, which the product reaches through a relay at the address in APP_DATABASE_URL."""
    relay = Relay(postgres.port)
    table = PostgresTable(postgres, relay)
    monkeypatch.setenv("APP_DATABASE_URL", table.address(PASSWORD))
    yield table
    relay.close()


@pytest.fixture
def sqlite(tmp_path):
    return SqliteTable(tmp_path / "app.sqlite")


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "project"
