"""The reason of a row in `decisions`: what changed in the result, and what changed in all that it is made from."""

import json
from typing import Any

from spillover_assets.config.project import days_between
from spillover_assets.errors import first_few
from spillover_assets.helpers.words import change
from spillover_assets.pipeline.scope import Partition
from spillover_assets.stages.decision.facts import Facts
from spillover_assets.stages.decision.standing import Standing
from spillover_assets.store.erased import Erased

_LONGEST_SETTING = 80


def causes_of(facts: Facts, release: str) -> dict[str, Any]:
    """Returns all that a result is made from, in a form that `why_changed` can compare with an earlier record's."""
    project, stored = facts.project, facts.freshness.stored

    def made_from(*partition: Any) -> str | None:
        recipe = stored.get(Partition(*partition))
        return recipe.fingerprint if recipe else None

    first = project.history_start(facts.experiment.start)
    last = min(facts.experiment.end or project.last_day(), project.last_day())
    return {
        "release": release,
        "code": {each.stage: recipe.version for each, recipe in stored.items() if each.experiment == facts.name},
        "events": {str(day): made_from("interactions", "", day) for day in days_between(first, last)},
        "assignment": made_from("assignments", facts.name),
        "users": facts.freshness.frozen_inputs.get((facts.name, "users")),
        "erased": len(Erased.read(facts.freshness.engine).hashes),
    }


def _lost_users(before: Standing, now: Standing) -> bool:
    """Returns whether users were erased from the events or the arms that the last record rested on."""
    old, new = before.causes, now.causes
    is_touched = _changed_days(before, now) or old["assignment"] != new["assignment"]
    return bool(is_touched) and old.get("erased", 0) != new["erased"]


def _changed_days(before: Standing, now: Standing) -> list[str]:
    old, new = before.causes["events"], now.causes["events"]
    return [day for day, made in old.items() if day <= str(before.day) and day in new and made != new[day]]


def what_changed(before: Standing | None, now: Standing, arm: str, was: str | None, decision: str) -> str:
    """Says how an arm's result differs from its last record, or returns nothing if that needs no row."""
    found = []
    if was != decision:
        found.append(f"The decision was {was}." if was else "The first decision.")
    if before and before.finished and (before.day, True) != (now.day, now.finished):
        found.append(f"The final figures of {before.day} no longer stand.")
    elif before and before.finished:
        found += _changed_figures(before, now, arm)
    elif now.finished and (was == decision or not before):
        found.append("The experiment has finished.")
    elif before and before.day and now.day and _lost_users(before, now):
        found.append("The figures so far were redone.")
    return " ".join(found) if was != "withdrawn" or decision != was else ""


def _changed_figures(before: Standing, now: Standing, arm: str) -> list[str]:
    """Says which of an arm's final figures changed or went. A figure that was only added is no change."""
    old, new = (
        {(row["metric"], row["source"]): row for row in each.figures if row["arm"] == arm} for each in (before, now)
    )
    metrics, described = {metric for metric, _ in new}, {}
    for (metric, source), row in old.items():
        other = new.get((metric, source))
        if metric not in metrics:
            described[metric] = f"{metric} (removed)"
        elif other and None not in (row["effect"], other["effect"]) and row["effect"] != other["effect"]:
            described[metric] = f"{metric} (effect {change(row['effect'])}, now {change(other['effect'])})"
        elif not other or row["digest"] != other["digest"]:
            described.setdefault(metric, metric)
    return [f"The final figures changed: {first_few(list(described.values()))}."] if described else []


def why_changed(before: Standing | None, now: Standing, missing: str | None, by_earlier_release: bool) -> str:
    """Says what differs between the causes of two records: the release, events, assignment, users or settings."""
    if not before:
        return "It is as an earlier release left it." if by_earlier_release else ""
    old, new = before.causes, now.causes
    redone = [stage for stage, version in new["code"].items() if old["code"].get(stage, version) != version]
    days, erased = _changed_days(before, now), _lost_users(before, now)
    how = "changed" if erased else "arrived late, or were corrected or removed"
    edits = _edits(*(_flat(_bearing_on(each)) for each in (before, now)))
    causes = {
        f"release {new['release']} computes {first_few(redone)} differently": redone,
        f"release {new['release']} weighs the latest week": "period_readouts" in new["code"].keys() - old["code"],
        "users were erased": erased,
        f"the events of {first_few(days)} {how}": days,
        "the assignment was replaced or extended": old["assignment"] != new["assignment"] and not erased,
        "the users file changed": old["users"] != new["users"],
        f"in spillover.yaml, {first_few(edits)}": edits,
        f"the days through {now.day} were read out": now.day and (not before.day or before.day < now.day),
        f"the readouts stop early, since {missing}": missing,
    }
    found = [cause for cause, holds in causes.items() if holds]
    failed = [{each["check"] for each in one.findings if not each["passed"]} for one in (before, now)]
    if now.day and (checks := sorted(failed[0] ^ failed[1])):
        found.append(f"the outcome of the check {first_few(checks)} changed")
    return f"Cause: {'; '.join(found) or 'the rest of a correction that is recorded above was applied'}."


def _bearing_on(standing: Standing) -> dict[str, Any]:
    """Returns the settings that a result can depend on. Sources are left out, since their edits show in the events."""
    settings = standing.settings
    shared = ("timezone", "start", "end", "quiet_days", "graph", "checks", "metrics")
    own = {standing.experiment: settings["experiments"][standing.experiment]}
    return {key: settings[key] for key in shared if key in settings} | {"experiments": own}


def _flat(settings: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """Flattens the settings to dotted keys, down to a whole metric or to one key of an experiment."""
    flat: dict[str, str] = {}
    for key, value in settings.items():
        if isinstance(value, dict) and prefix.count(".") < (2 if prefix.startswith("experiments") else 1):
            flat |= _flat(value, f"{prefix}{key}.")
        elif value is not None:
            flat[prefix + key] = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return flat


def _edits(old: dict[str, str], new: dict[str, str]) -> list[str]:
    def shown(value: str | None) -> str:
        return "not set" if value is None else value[:_LONGEST_SETTING] + "…" * (len(value) > _LONGEST_SETTING)

    return [
        f"{key} was {shown(old.get(key))} and is now {shown(new.get(key))}"
        for key in old | new
        if old.get(key) != new.get(key)
    ]
