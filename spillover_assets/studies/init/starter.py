"""The first project file: dates, a window, metrics and an example experiment that fit a log."""

import re
from collections import Counter
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import pairwise
from typing import Any

import yaml

from spillover_assets.config.project import DAY, MAX_YEARS, days_between
from spillover_assets.config.settings import MAX_BEHAVIORS
from spillover_assets.config.sources import Source
from spillover_assets.config.values import FIRST_DAY
from spillover_assets.errors import SpilloverError
from spillover_assets.studies.init.contents import Survey
from spillover_assets.studies.init.people import People

_LONGEST_WINDOW = 28
_LONGEST_EXPERIMENT = 14
_BEHAVIORS_WITH_METRICS = 4
_STRAY_GAP = timedelta(days=365)
_STRAY_SHARE = 0.01
_LONG_LOG, _WITH_SNAPSHOTS = timedelta(weeks=26), timedelta(weeks=8)
_RECENT = timedelta(days=7)


@dataclass(frozen=True)
class Calendar:
    start: date
    end: date
    window_days: int
    experiment: tuple[date, date] | None
    live: bool = False
    """The log is still being written. The ends above are its last day so far, and the project file gets neither."""


def fit_calendar(days: Counter[date], today: date | None = None) -> Calendar:
    """Chooses the project's dates and window.

    The example experiment starts on the snapshot with most activity. If the log reaches the week before `today`, it is
    live, and the example starts on the latest snapshot that has enough days after it.
    """
    start, end = _span(days)
    recent = [day for day in days if today and max(start, today - _RECENT) <= day <= min(end, today)]
    end, live = max(recent, default=end), bool(recent)
    start = min(day for day in days if day >= max(start, end - MAX_YEARS * 365 * DAY))
    length = (end - start).days + 1
    window = max(1, min(_LONGEST_WINDOW, length // 14 * 7 or length // 2))
    duration = min(_LONGEST_EXPERIMENT, length - window)
    if duration < 1:
        return Calendar(start, end, window, None, live)

    def activity(snapshot: date) -> int:
        before = sum(days[snapshot - back * DAY] for back in range(1, window + 1))
        return min(before * duration, sum(days[snapshot + ahead * DAY] for ahead in range(duration)) * window)

    snapshots = days_between(start + window * DAY, end - (duration - 1) * DAY)[::7]
    if live:
        return Calendar(start, end, window, (snapshots[-1], end), live)
    first = max(snapshots, key=activity)
    return Calendar(start, end, window, (first, first + (duration - 1) * DAY))


def _span(days: Counter[date]) -> tuple[date, date]:
    """The log's first and last day, ignoring times of 0 and the few events that wrong clocks date years away."""
    dated = sorted(day for day in days if day >= FIRST_DAY)
    if not dated:
        raise SpilloverError(f"Every time in the log is before {FIRST_DAY}. Check --time and --time-format.")
    start, end, total, seen = dated[0], dated[-1], sum(days[day] for day in dated), 0
    for before, after in pairwise(dated):
        seen += days[before]
        if after - before > _STRAY_GAP and (seen <= _STRAY_SHARE * total or before == FIRST_DAY):
            start = after
        elif after - before > _STRAY_GAP and total - seen <= _STRAY_SHARE * total:
            end = min(end, before)
    return start, end


def left_out(days: Counter[date], timezone: str) -> Counter[str]:
    """How many events the calendar leaves out, by when they are dated."""
    (first, last), start = _span(days), fit_calendar(days).start
    causes: Counter[str] = Counter()
    for day, count in sorted(days.items()):
        if first - _STRAY_GAP <= day < first:
            causes[f"before {FIRST_DAY} in {timezone}, the first day that a project can have"] += count
        elif not first <= day <= last:
            causes["years from the rest"] += count
        elif day < start:
            causes[f"more than {MAX_YEARS} years before the last, longer than a project can be"] += count
    return causes


def has_small_times(days: Counter[date]) -> bool:
    """Whether the log counts from its own beginning, which then reads as 1970."""
    return _span(days)[0].year == FIRST_DAY.year


def project_text(source: Source, timezone: str, calendar: Calendar, found: Survey) -> str:
    settings = source.model_dump(exclude_defaults=True, exclude={"columns"})
    place: dict[str, Any] = {
        key: settings.pop(key) for key in ("path", "database", "table", "query") if key in settings
    }
    place |= {"driver": source.driver} if source.driver else {}
    settings = place | {"columns": source.columns.model_dump(exclude_none=True)} | settings
    source_lines = [f"{key}: {_yaml(value)}" for key, value in settings.items()]
    if source.columns.anonymous:
        source_lines.append("# A row with only an anonymous id counts for the one user whom that id is seen with.")
    if source.columns.group:
        source_lines.append("# A row with a group and no target ties its sender to those who took part shortly before.")
    if any(day not in found.days for day in days_between(calendar.start, calendar.end)):
        source_lines.append("sparse: true  # days with no rows are normal here, not data that has yet to arrive")
    social = _nameable(+found.social)
    weights = [f"  weights: {_yaml(dict.fromkeys(social, 1.0))}"] if 0 < len(social) <= MAX_BEHAVIORS else []
    lines = [
        f"timezone: {_yaml(timezone)}  # days begin at midnight here",
        f"start: {calendar.start}",
        "# The log is live, so the project has no last day."
        if calendar.live
        else f"end: {calendar.end}  # leave out for a live project",
        *_snapshots_from(calendar),
        "",
        "sources:",
        "  - " + "\n    ".join(source_lines),
        *(_users(found.people) if found.people else []),
        *_recruiting(found),
        "",
        "graph:",
        f"  window_days: {calendar.window_days}  # how many days each weekly snapshot looks back",
        "  strength: forecast  # an edge weighs the contact expected between its users",
        *weights,
        "",
        "clustering:",
        "  max_cluster_size: auto  # each experiment gets the cap with the least expected error",
        "",
        "metrics:",
        *(f"  {_yaml(name)}: {_yaml(metric)}" for name, metric in _metrics(found, calendar).items()),
        "  # Also: type: contacts or active_days; role: target for events received; where: value >= 30; within_days: 3",
        *_experiment(calendar, found.users),
    ]
    return "\n".join(lines) + "\n"


def _snapshots_from(calendar: Calendar) -> list[str]:
    if calendar.end - calendar.start <= _LONG_LOG:
        return []
    return [f"snapshots_from: {calendar.end - _WITH_SNAPSHOTS}  # earlier weeks are clustered only for an experiment"]


def _users(people: People) -> list[str]:
    file = {"path": people.file.path, "user_column": people.file.user_column}
    lines = ["", "# Whoever is listed here when an experiment is assigned is a member of it, and no newcomer."]
    lines.append(f"users: {_yaml(file)}")
    if people.exclude:
        lines.append(
            f"exclude: {_yaml(' OR '.join(people.exclude))}  # never assigned, and what they send counts nowhere"
        )
    if people.perhaps:
        lines.append(f"# exclude: {_yaml(' OR '.join(people.exclude + people.perhaps))}  # if these are no real users")
    return lines


def _recruiting(found: Survey) -> list[str]:
    """Returns the key `recruiting` with its reasons. It is a comment if only the data speaks for it, and no name."""
    if not found.recruiting:
        return []
    reasons = [
        f"# {each.share:.0%} of {_yaml(each.behavior)} events between two users are the first of their {each.end}."
        for each in found.recruiting
    ]
    names = [each.behavior for each in found.recruiting]
    key = f"recruiting: {_yaml(names if len(names) > 1 else names[0])}"
    if found.recruiting[0].is_named:
        return ["", *reasons, f"{key}  # what a newcomer does is credited to the user at the other end"]
    return ["", *reasons, f"# {key}  # if the user at the other end brought them, as with an invitation"]


def _nameable(behaviors: Counter[str]) -> list[str]:
    return [name for name, _ in behaviors.most_common() if name.isprintable() and len(name) <= 150]


def _metrics(found: Survey, calendar: Calendar) -> dict[str, dict[str, Any]]:
    metrics: dict[str, dict[str, Any]] = {}
    for behavior in _nameable(found.behaviors)[:_BEHAVIORS_WITH_METRICS]:
        stem = re.sub(r"\W+", "_", behavior.lower()).strip("_") or "event"
        while f"{stem}_count" in metrics:
            stem += "_other"
        for kind in ("count", "penetration", "sum") if found.valued[behavior] else ("count", "penetration"):
            metrics[f"{stem}_{kind}"] = {"type": kind, "behavior": behavior}
    for each in found.recruiting[:1]:
        if each.is_named:
            metrics["recruits"] = {"type": "count", "behavior": each.behavior, "role": "recruiter"}
    if calendar.experiment and (calendar.experiment[1] - calendar.experiment[0]).days >= 7:
        metrics["retention_7d"] = {"type": "retention", "days": 7}
    return metrics


def _experiment(calendar: Calendar, users: int) -> list[str]:
    if calendar.experiment is None:
        return []
    return [
        "",
        "experiments:",
        "  example:  # an A/A test: nobody is treated, so every true effect is zero",
        f"    start: {calendar.experiment[0]}",
        *([] if calendar.live else [f"    end: {calendar.experiment[1]}"]),
        "    arms: {control: 0.5, treatment: 0.5}  # shares of all traffic; the first is control",
        f"    buckets: {50 if users >= 20_000 else max(2, min(20, users // 20))}  # per arm",
    ]


def _yaml(value: Any) -> str:
    """A value as one line of YAML, with quotes around text that YAML would take for something else."""
    text = yaml.dump(
        [value], Dumper=_OneLine, default_flow_style=True, sort_keys=False, allow_unicode=True, width=2**30
    )
    return text.strip()[1:-1]


class _OneLine(yaml.SafeDumper):
    def represent_str(self, data: str) -> yaml.ScalarNode:
        is_plain = data.isprintable() and not re.fullmatch(r"[-\d_]+|(?i:null|true|false)", data)
        return self.represent_scalar("tag:yaml.org,2002:str", data, style=None if is_plain else '"')


_OneLine.add_representer(str, _OneLine.represent_str)


def blank_project_text(timezone: str, today: date) -> str:
    """A live project to fill in, with four weeks of history and an experiment that starts today."""
    columns = {"source": "sender", "target": "receiver", "behavior": "kind", "time": "created_at"}
    source = Source.model_validate({"path": "logs/*.csv", "columns": columns})
    start, end = today - _LONGEST_WINDOW * DAY, today + (_LONGEST_EXPERIMENT - 1) * DAY
    behaviors = Counter(["share", "message"])
    found = Survey(Counter(days_between(start, end)), behaviors, behaviors, users=100_000)
    text = project_text(source, timezone, Calendar(start, end, _LONGEST_WINDOW, (today, end)), found)
    return text.replace("\nend: ", "\n# end: ")
