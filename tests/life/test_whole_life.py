"""Plays a project's life at random, against a model of the events that the warehouse should hold.

SPILLOVER_LIVES sets how many lives are played.
"""

import os
import random
import shutil
from collections import Counter

import pandas as pd
import pytest

from spillover_assets import open_project
from spillover_assets.errors import SpilloverError
from spillover_assets.store.questions import Undecided
from tests.support.pipeline import day, experiment, frame, rows, run_stages, small_log, write_settings
from tests.support.stored import COLUMNS

LAST = 16
BEHAVIORS = ("share", "message", "watch")
FIGURES = ["experiment", "day", "metric", "arm", "method", "effect", "std_error", "always_valid_ci_low"]


class Life:
    """Each action changes the files or the settings, and returns False if it does not apply just now."""

    def __init__(self, folder, seed):
        self.folder, self.random = folder, random.Random(seed)
        self.project, self.log = None, small_log(days=LAST, events_a_day=200, seed=seed)
        self.files, self.expired = {}, {}
        """Both by (day, name)."""
        self.today, self.start, self.forgotten = 0, 1, 1
        self.ends, self.metrics = {"early": 7, "late": None}, {"share": {"type": "count", "behavior": "share"}}
        self.assigned, self.finished, self.decisions = {}, {}, []
        self.undo, self.answer = None, None
        self.copies, self.is_mirrored, self.erased, self.backup = {}, False, set(), None
        """`copies` has the files that only repeat others."""
        (folder / "logs").mkdir(parents=True)
        self.days_arrive(6)

    def path(self, number, name):
        return self.folder / "logs" / f"{day(number)}-{name}.csv"

    def write(self, number, name, events, into=None):
        (self.files if into is None else into)[number, name] = events
        events.drop(columns="day").to_csv(self.path(number, name), index=False)

    def remove(self, key):
        self.path(*key).unlink()
        if self.copies.pop((key[0], f"{key[1]}-again"), None) is not None:
            self.path(key[0], f"{key[1]}-again").unlink()
        return self.files.pop(key)

    def days_arrive(self, count=None):
        numbers = range(self.today + 1, min(self.today + (count or self.random.randint(1, 3)), LAST) + 1)
        for self.today in numbers:
            self.write(self.today, "main", self.log[self.log.day == day(self.today)])
        return bool(numbers)

    def a_file_comes_late(self):
        number = self.random.randint(1, self.today)
        name = f"late{self.random.randrange(10**6)}"
        self.write(number, name, self.log[self.log.day == day(number)].head(9).assign(target=name, behavior="share"))

    def a_file_is_corrected(self):
        number = self.random.choice([number for number, name in self.files if name == "main"])
        self.write(number, "main", self.remove((number, "main")).iloc[12:])

    def a_file_is_removed_among_newer_ones(self):
        oldest = min(number for number, name in self.files if name == "main")
        if not (late := [key for key in self.files if key[0] > oldest and key[1] != "main"]):
            return False
        self.remove(self.random.choice(late))
        self.answer = "drop"
        return True

    def a_file_is_delivered_again_with_fewer_rows(self):
        number, name = self.random.choice([key for key in self.files if key[1] == "main"])
        self.write(number, f"{name}-again", self.files[number, name].iloc[3:], into=self.copies)

    def a_mirror_comes_or_goes(self):
        self.is_mirrored = not self.is_mirrored

    def retention_skips_a_file(self):
        _, *later = sorted(number for number, name in self.files if name == "main")
        if len(later) < 4:
            return False
        self.expired |= {key: self.remove(key) for key in list(self.files) if key[0] == later[0]}
        self.answer = "keep"
        return True

    def users_are_erased(self):
        self.erased |= set(users := self.random.sample(sorted(set(self.log.source)), 2))
        self.project.forget(users=users)

    def a_backup_is_restored(self):
        """The backup is from before the last days came."""
        backup = self.project.backup(self.folder.parent / "backup.duckdb")
        self.days_arrive(1)
        self.run()
        shutil.copy(backup, self.folder / "warehouse.duckdb")

    def each_derived_file_is_damaged(self):
        for pattern in "results.duckdb", "reports/*", ".spillover_cache/**/*", ".erased":
            for path in filter(os.path.isfile, self.folder.glob(pattern)):
                content = bytearray(path.read_bytes())
                for place in range(len(content) // 2 % 4096, len(content), 4096):
                    content[place] ^= 1
                path.write_bytes(content)

    def files_expire(self):
        oldest = min(number for number, name in self.files if name == "main")
        if (through := min(oldest + self.random.randint(0, 3), self.today - 2)) < oldest:
            return False
        self.expired |= {key: self.remove(key) for key in list(self.files) if key[0] <= through}
        return True

    def end_moves(self):
        name = self.random.choice(list(self.ends))
        self.ends[name] = self.random.randint(
            max(self.today - 2, {"early": 5, "late": 11}[name]), max(self.today, 11) + 1
        )

    def start_moves(self):
        before, self.start = self.start, self.random.randint(1, min(self.today, 7))
        self.undo = lambda: setattr(self, "start", before)

    def a_metric_is_added(self):
        behavior = self.random.choice(BEHAVIORS)
        self.metrics[f"{behavior}{len(self.metrics)}"] = {"type": "count", "behavior": behavior}

    def forget_runs(self):
        before = self.random.randint(2, min(self.today, 9))
        try:
            self.project.forget(day(before))
        except SpilloverError as refusal:
            assert "has not been read out to its end" in str(refusal)
            return False
        self.forgotten = max(self.forgotten, before)
        return True

    def run(self):
        starts = {"early": 5, "late": 11}
        experiments = {
            name: experiment(start=day(starts[name]), end=end and day(end)) for name, end in self.ends.items()
        }
        settings = {"end": day(LAST + 2), "graph": {"window_days": 3}, "metrics": self.metrics}
        shutil.rmtree(self.folder / "mirror", ignore_errors=True)
        if self.is_mirrored:
            shutil.copytree(self.folder / "logs", self.folder / "mirror")
            settings["sources"] = [{"path": path, "columns": COLUMNS} for path in ("logs/*.csv", "mirror")]
        write_settings(self.folder, start=day(self.start), experiments=experiments, **settings)
        self.project, undo, self.undo = open_project(self.folder), self.undo, None
        answer, self.answer = self.answer, None
        try:
            run_stages(self.folder)
        except Undecided:
            assert answer, "the run asked what the rules should have told"
            getattr(self.project, answer)("*")
            self.run()
        except SpilloverError as refusal:
            if not undo:
                raise
            assert "is still live" in str(refusal)
            undo()
            self.run()

    def check_the_events(self):
        first = day(max(self.start, self.forgotten))
        events = pd.concat([*self.files.values(), *self.expired.values()])
        loaded = {each for (each,) in rows(self.folder, "SELECT day FROM bookkeeping.loaded_days")}
        assert min(loaded) >= day(self.forgotten)
        events = events[(events.day >= first) & ~events.source.isin(self.erased) & ~events.target.isin(self.erased)]
        stored = rows(self.folder, "SELECT day, source, behavior FROM interactions WHERE day >= ?", first)
        assert Counter(stored) == Counter(zip(events.day, events.source, events.behavior, strict=True))

    def note_what_expired_unloaded(self):
        """Events from before `start` are not loaded, so they are lost if their files expire meanwhile."""
        stored = dict(rows(self.folder, "SELECT day, count(*) FROM interactions GROUP BY day"))
        self.expired = {key: events for key, events in self.expired.items() if day(key[0]) in stored}

    def check_the_assignments(self):
        now = {
            name: sorted(map(tuple, users.values))
            for name, users in frame(self.folder, "FROM assignments").groupby("experiment")
        }
        for name, users in self.assigned.items():
            assert now[name] == [user for user in users if self.erased.isdisjoint(user)]
        self.assigned = now

    def check_the_record(self):
        decisions = sorted(rows(self.folder, "SELECT recorded_at, * FROM decisions", file="results.duckdb"))
        assert decisions[: len(self.decisions)] == self.decisions
        recorded = {row[1] for row in decisions[len(self.decisions) :]}
        figures = set(rows(self.folder, f"SELECT {', '.join(FIGURES)} FROM readouts", file="results.duckdb"))
        for name, (were, was_final) in self.finished.items():
            assert were <= figures or name in recorded, f"the final figures of {name} changed in silence"
            assert were <= figures or not was_final or name not in set(self.project.table("final_results").experiment)
        self.decisions, self.finished = decisions, {}
        for each in self.project.experiments():
            if each.state in ("finished", "final"):
                self.finished[each.experiment] = (
                    {row for row in figures if row[0] == each.experiment},
                    each.state == "final",
                )
            if each.day:
                assert each.decisions == {arm.arm: arm.decision for arm in self.project.report(each.experiment).arms}


ACTIONS = (
    *[Life.days_arrive] * 3,
    *[Life.a_file_is_delivered_again_with_fewer_rows, Life.a_mirror_comes_or_goes, Life.retention_skips_a_file],
    *[Life.users_are_erased, Life.a_backup_is_restored, Life.each_derived_file_is_damaged],
    *[Life.files_expire] * 2,
    *[Life.a_file_comes_late, Life.a_file_is_corrected, Life.a_file_is_removed_among_newer_ones],
    *[Life.end_moves, Life.start_moves, Life.a_metric_is_added, Life.forget_runs],
)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("SPILLOVER_LIVES", "1"))))
def test_no_event_is_lost_or_doubled_no_user_moves_and_no_final_figure_changes_in_silence(tmp_path, seed):
    life = Life(tmp_path / "project", seed)
    life.run()
    for action in [each for _ in range(2) for each in life.random.sample(ACTIONS, len(ACTIONS))]:
        if action(life) is False:
            continue
        print(action.__name__, life.today, life.start, life.forgotten, life.ends)
        life.run()
        life.note_what_expired_unloaded() if action in (Life.files_expire, Life.retention_skips_a_file) else None
        life.check_the_events()
        life.check_the_assignments()
        life.check_the_record()
    assert life.assigned
    assert life.decisions
