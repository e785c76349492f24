"""Guesses the column of rooms, threads or teams."""

import re

from spillover_assets.sources.guessing.candidates import Candidate
from spillover_assets.sources.vocabulary import GROUPS, subject

_VAGUE = ("channel", "group", "topic")
"""These also name how a message was sent, an experiment's arm and a subject."""
_NO_ROOMS = (
    r"(?i)e-?mail|sms|push|web|ios|android|mobile|desktop|app|in.?app|api|server|browser|client|organic|paid.*|direct"
    r"|social|referral|control|treatment|test|variant.*|[ab]|true|false"
)
_OF_ANOTHER_KIND = r"(?i)(age|user|ab|test|experiment|marketing|acquisition|traffic|sales|release)[\W_]?[a-z]+$"


def named_group(columns: list[Candidate], has_target: bool) -> Candidate | None:
    """Returns the column that is named like a group. Of a thread and its channel, it is the one with more rows."""
    named = [each for each in columns if subject(str(each.key)) in GROUPS.split() and _could_be(each, has_target)]
    return max(
        named, key=lambda each: (len(each.text), len(each.distinct), "id" in str(each.key).lower()), default=None
    )


def _could_be(column: Candidate, has_target: bool) -> bool:
    name = str(column.key).rpartition(".")[2]
    if column.never_repeats or column.mostly(_NO_ROOMS) or re.match(_OF_ANOTHER_KIND, name):
        return False
    return not (has_target and (column.is_constant or (column.is_category and subject(name) in _VAGUE)))


def possible_group(columns: list[Candidate], source: Candidate) -> Candidate | None:
    """Returns the first column whose cells allow it to be a group. It takes all of the events to show that it is."""
    repeating = (each for each in columns if 2 < len(each.distinct) < len(each.text) / 2 and not each.is_category)
    return next((each for each in repeating if not each.describes(source) and not source.describes(each)), None)
