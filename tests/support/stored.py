"""A project of six days with no experiment, and ways to compare its stored events with a log."""

import shlex

import pytest

from spillover_assets import open_project
from spillover_assets.errors import SpilloverError
from tests.support.pipeline import day, frame, rows, run_stages, small_log

LOG = small_log(days=6, events_a_day=60).sort_values("time", ignore_index=True)
COLUMNS = {name: name for name in ("source", "target", "behavior", "time", "value")}
BARE = {"end": day(6), "experiments": {}}


def save(events, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    events.drop(columns="day").to_csv(path, index=False)


def of_days(*numbers):
    return LOG[LOG.day.isin([day(number) for number in numbers])]


def load(folder):
    """Returns the numbers of the days that were made."""
    return [each.day.day for each in run_stages(folder, stages="interactions")]


def assert_holds(folder, events):
    stored = frame(folder, "SELECT epoch(time)::BIGINT AS second, source, behavior FROM interactions")
    expected = zip(events.time.astype("datetime64[s]").astype("int64"), events.source, events.behavior, strict=True)
    assert sorted(stored.itertuples(index=False, name=None)) == sorted(expected)
    [(read, *fates)] = rows(folder, "FROM row_accounting")
    assert read == sum(fates)
    assert rows(folder, "SELECT sum(events) FROM parts WHERE state <> 'set_aside'") == [(len(events),)]


def states(folder):
    """Returns the events of each part that is not simply present, by its name and state."""
    found = rows(folder, "SELECT part, state, events FROM parts WHERE state <> 'present'")
    return {(part.removeprefix("logs/"), state): events for part, state, events in found}


def failed(folder):
    return {each.check: each.description for each in open_project(folder).status().failed_checks}


def question(folder, match):
    """Returns the arguments of the two commands that a stopped run prints, by answer."""
    with pytest.raises(SpilloverError, match=match) as stop:
        load(folder)
    commands = [shlex.split(line.partition(": spillover ")[2]) for line in str(stop.value).splitlines()[1:]]
    return {command[1]: [*command, "-p", folder] for command in commands}
