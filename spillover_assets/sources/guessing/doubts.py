"""What the unused columns of a log say against a guess. The data cannot settle these, so the user is told."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from spillover_assets.errors import first_few
from spillover_assets.sources.formats.records import fold
from spillover_assets.sources.guessing.candidates import Candidate
from spillover_assets.sources.guessing.targets import common_targets, is_placeholder
from spillover_assets.sources.vocabulary import WHOLE_NAME

_OUTSTANDING = 3
"""A target stands out if it has this many times the events of the next."""


def doubts_about(chosen: Mapping[str, Candidate], unused: list[Candidate], settings: dict[str, Any]) -> Iterator[str]:
    source, time = chosen["source"], chosen["time"]
    by_name = {fold(str(each.key)): each for each in unused if each.cells}
    if target := chosen.get("target"):
        yield from _outstanding_target(target, source, settings.get("nobody", ()))
        stem = fold(str(target.key)).removesuffix("id")
        for kinds in (by_name[name] for name in (f"{stem}type", f"{stem}kind") if name in by_name):
            if len(kinds.distinct) > 1:
                yield (
                    f'"{kinds.key}" says that "{target.key}" holds several kinds of thing: '
                    f"{first_few(kinds.distinct.to_pylist())}. All are taken for users. Empty it in the other rows."
                )
    for each in unused if "event_id" not in chosen else ():
        if each.cells and each.likeness("event_id") > WHOLE_NAME:
            yield f'Different events share a value of "{each.key}", so it is no event_id, and every delivery counts.'
    has_no_zone = time.holds_dates and not time.mostly(r".*:\d\d.*(Z|[A-Z]{3}|[-+][\d:]+|/\w+\]?)")
    zones = [each for name, each in by_name.items() if re.fullmatch(r"(.*\.)?(timezone|tz|utcoffset)", name)]
    if has_no_zone and "timezone" not in settings and zones and not zones[0].mostly("UTC|GMT|Z|0"):
        pieces = ", ".join(str(each.key) for each in (time, chosen.get("time 2"), zones[0]) if each)
        yield (
            f'The times name no zone, and "{zones[0].key}" is not applied to them. If they are on its clocks, '
            f"set time: [{pieces}] under columns."
        )
    for name, holder in by_name.items():
        if holder.holds_objects and all(f"{name}.{fold(str(each.key))}" in by_name for each in (source, time)):
            yield f'"{holder.key}" holds further rows, which are not read. Add a source whose table is that list.'
    if (change := by_name.get("op")) and "after." in str(source.key) and {"u", "d"} & set(change.cells):
        yield "This is a log of changes, so a row that was updated counts again. Set event_id to the row's own id."


def _outstanding_target(target: Candidate, source: Candidate, nobody: list[str]) -> Iterator[str]:
    shares = {word: share for word, share in common_targets(target, source).items() if word not in nobody}
    first, *others = shares or [""]
    is_odd = first and (is_placeholder(first) or first not in source.ids.to_pylist())
    if is_odd and shares[first] > _OUTSTANDING * max((shares[each] for each in others), default=0.03):
        cure = "If it is no user, list it under nobody."
        yield f'"{first[:60]}" is the target of {shares[first]:.0%} of the first events. {cure}'
