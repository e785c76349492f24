"""The state in Redis, as the arbiter writes it and an executor pulls it."""

import shutil
from contextlib import nullcontext

import numpy as np
import pytest

from spillover_assets.clustering.moves import TOTALS
from spillover_assets.config.spark import PASSWORD_VARIABLE
from spillover_assets.errors import SpilloverError
from spillover_assets.warehouse.spark.clustering.mirror import open_mirror
from spillover_assets.warehouse.spark.clustering.state import BLOCK, open_board
from tests.spark.servers import RedisServer, redis_cluster

pytestmark = pytest.mark.usefixtures("executor_disk")


def pull(version, name, *span):
    with open_mirror(version) as mirror:
        return mirror.pull(name, *span).copy(), mirror.bytes_pulled


@pytest.mark.parametrize("dtype", [np.uint8, np.int32, np.float64, TOTALS])
def test_an_executor_sees_each_version_however_many_it_missed(server, executor_disk, dtype):
    random = np.random.default_rng(0)
    array = np.zeros(2 * BLOCK + 5, dtype)
    with open_board(server.address, "w") as board:
        for step in range(40):
            changed = random.integers(random.choice([50, len(array)]), size=random.choice([0, 30, 9000, BLOCK]))
            array[changed] = random.integers(200, size=len(changed)).astype(dtype)
            version = board.publish({"a": array})
            if step == 25:
                shutil.rmtree(executor_disk)
            if random.random() < 0.6:
                assert np.array_equal(pull(version, "a")[0], array)
        assert server.client.dbsize() == 3


def test_only_the_changes_and_the_wanted_blocks_are_pulled(server):
    labels = np.arange(3 * BLOCK, dtype=np.int32)
    with open_board(server.address, "w") as board:
        version = board.publish({"labels": labels})
        assert pull(version, "labels", BLOCK, BLOCK + 1)[1] == 4 * BLOCK
        assert pull(version, "labels")[1] == 2 * 4 * BLOCK
        labels[[0, BLOCK, -1]] = -7
        assert pull(board.publish({"labels": labels}), "labels")[1] == 3 * (2 + 4)
        assert pull(board.publish({"labels": labels}), "labels")[1] == 0


def test_a_straggler_cannot_turn_the_copy_back(server):
    with open_board(server.address, "w") as board:
        old, new = (board.publish({"a": np.full(9, value)}) for value in (1, 2))
        pull(new, "a")
        with pytest.raises(RuntimeError, match="has ended"):
            pull(old, "a")
        assert pull(new, "a")[0].tolist() == [2] * 9


def test_lost_keys_are_an_error_on_both_sides(server):
    array = np.arange(100)
    with open_board(server.address, "w") as board:
        version = board.publish({"a": array})
        server.client.flushall()
        with pytest.raises(SpilloverError, match="has lost the state"):
            pull(version, "a")
        array[0] = 5
        with pytest.raises(SpilloverError, match="has lost the state"):
            board.publish({"a": array})


def test_a_run_removes_its_keys_and_a_killed_runs_but_no_others(server):
    server.client.mset({"spillover:w:killed:labels1:0:2": 1, "spillover:other:run:labels1:0:2": 1, "theirs": 1})
    with pytest.raises(KeyboardInterrupt), open_board(server.address, "w") as board:
        board.publish({"a": np.arange(100)})
        [key] = server.client.keys("spillover:w:*")
        assert b"killed" not in key
        assert server.client.ttl(key) > 0
        raise KeyboardInterrupt
    assert set(server.client.keys()) == {b"spillover:other:run:labels1:0:2", b"theirs"}


def test_a_full_server_says_so(server):
    server.client.config_set("maxmemory", "2mb")
    with pytest.raises(SpilloverError, match="out of memory"), open_board(server.address, "w") as board:
        board.publish({"a": np.arange(1_000_000)})
    assert server.client.dbsize() == 0


@pytest.mark.parametrize("given", ["", "not-the-password"])
def test_a_wrong_password_names_the_variable_and_not_its_value(tmp_path, monkeypatch, given):
    monkeypatch.setenv(PASSWORD_VARIABLE, given)
    with (
        RedisServer(tmp_path, password="the-password") as guarded,
        pytest.raises(SpilloverError, match=PASSWORD_VARIABLE) as refusal,
        open_board(guarded.address, "w"),
    ):
        pass
    assert "the-password" not in str(refusal.value)


@pytest.mark.parametrize("nodes", [0, 3], ids=["one server", "a cluster"])
def test_a_user_who_may_run_no_dangerous_command_can_keep_the_state(tmp_path, monkeypatch, server, nodes):
    monkeypatch.setenv(PASSWORD_VARIABLE, "secret")
    with redis_cluster(tmp_path, nodes) if nodes else nullcontext([server]) as servers:
        for each in servers:
            each.client.execute_command("ACL", "SETUSER", "limited", "on", ">secret", "~*", "+@all", "-@dangerous")
        with open_board(servers[0].address.replace("//", "//limited@"), "w") as board:
            labels = np.arange(5 * BLOCK, dtype=np.int32)
            assert np.array_equal(pull(board.publish({"labels": labels}), "labels")[0], labels)
        assert not any(each.client.dbsize() for each in servers)


def test_the_password_is_not_in_what_a_task_is_sent(tmp_path, monkeypatch):
    monkeypatch.setenv(PASSWORD_VARIABLE, "the-password")
    with RedisServer(tmp_path, password="the-password") as guarded, open_board(guarded.address, "w") as board:
        version = board.publish({"a": np.arange(3)})
        assert pull(version, "a")[0].tolist() == [0, 1, 2]
    assert "the-password" not in repr(version)
