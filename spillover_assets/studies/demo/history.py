"""What the users of the synthetic product do, with and without a feature that spreads.

The feature is a share panel. Those who have it share more. Any share may prompt its receiver, next day, to watch it,
write back and pass it on, so the feature also moves people who do not have it.

A history is drawn once, with everyone treated, and each event remembers whose panel set off the chain that led to it.
The history under any assignment is then a subset of the events, and the true effect needs no second draw.
"""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from spillover_assets.studies.demo.society import Floats, Integers, Society

Flags = NDArray[np.bool_]
Outcomes = dict[str, tuple[Floats, Floats]]
"""For each metric, every user's numerator and denominator."""

BEHAVIORS = ("share", "message", "comment", "watch", "chat", "signup")
SHARE, MESSAGE, COMMENT, WATCH, CHAT, SIGNUP = range(len(BEHAVIORS))
NOBODY = -1
SECONDS_A_DAY = 86_400

DAILY_RATES = {SHARE: 0.2, MESSAGE: 0.12, COMMENT: 0.2, WATCH: 0.3}
DAILY_CHATS = 0.1
PROMPTED_BY_A_SHARE = {SHARE: 0.4, MESSAGE: 0.4, WATCH: 0.8}
WEEKDAY_PACE = (0.9, 0.9, 0.95, 0.95, 1.0, 1.15, 1.15)
PANEL_LIFT = {"android": 0.45, "ios": 0.45, "web": 0.1}
COMMENTS_ON_STRANGERS = 0.5


@dataclass(frozen=True)
class History:
    """Events as columns. `target` is NOBODY for a watch or a chat."""

    day: Integers
    second: Integers
    source: Integers
    target: Integers
    behavior: Integers
    seconds_watched: Floats
    cause: Integers
    """The user whose panel led to the event, or NOBODY."""
    chain: Integers
    """A number that a share has in common with all that it led to. It is NOBODY for any other event."""

    def where(self, kept: Flags) -> Self:
        return type(self)(*(getattr(self, column.name)[kept] for column in fields(self)))

    def under(self, treated: Flags) -> Self:
        """What happens when only these users have the panel."""
        return self.where((self.cause == NOBODY) | treated[self.cause])

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, column.name) for part in parts]) for column in fields(cls)))


def make_history(
    society: Society, days: int, launch_day: int, random: np.random.Generator, *, spreads: bool = True
) -> History:
    """Days 0 to `days` - 1, with everyone given the panel on `launch_day`.

    Unless the panel `spreads`, the shares that it adds prompt nothing.
    """
    everyone = np.arange(society.size)
    lift = np.array([PANEL_LIFT[platform] for platform in society.platform])
    history: list[History] = []
    chains = 0
    for day in range(days):
        if day % 7 == 0:
            mood = random.lognormal(0, 0.15, society.size) * random.lognormal(0, 0.05, society.size)[society.community]
        pace = society.activity * mood * WEEKDAY_PACE[day % 7]
        today = []
        for behavior, rate in DAILY_RATES.items():
            source = np.repeat(everyone, random.poisson(rate * pace))
            today.append(_events(society, day, behavior, source, np.full_like(source, NOBODY), random))
        if day >= launch_day:
            source = np.repeat(everyone, random.poisson(lift * DAILY_RATES[SHARE] * pace))
            today.append(_events(society, day, SHARE, source, source, random))
        unprompted = History.joined(today)
        is_share = unprompted.behavior == SHARE
        today = [replace(unprompted, chain=np.where(is_share, chains + np.cumsum(is_share) - 1, NOBODY))]
        chains += is_share.sum()
        if history:
            yesterday = history[-1]
            shares = yesterday.where((yesterday.behavior == SHARE) & (spreads | (yesterday.cause == NOBODY)))
            today += _responses(society, day, shares, random)
        history.append(History.joined(today))
    return History.joined(history)


def make_chats(society: Society, days: int, random: np.random.Generator) -> History:
    """Returns the posts in group chats on days 0 to `days` - 1. The panel does not change how much a user posts."""
    chats = []
    for day in range(days):
        posts = random.poisson(DAILY_CHATS * society.activity * WEEKDAY_PACE[day % 7])
        source = np.repeat(np.arange(society.size), posts)
        nobody = np.full_like(source, NOBODY)
        chats.append(_events(society, day, CHAT, source, nobody, random, target=nobody))
    return History.joined(chats)


def _responses(society: Society, day: int, shares: History, random: np.random.Generator) -> list[History]:
    responses = []
    for behavior, chance in PROMPTED_BY_A_SHARE.items():
        prompts = shares.where(random.random(len(shares.day)) < chance * society.responsiveness[shares.target])
        replied_to = prompts.source if behavior == MESSAGE else None
        events = _events(society, day, behavior, prompts.target, prompts.cause, random, replied_to)
        responses.append(replace(events, chain=prompts.chain))
    return responses


def _events(
    society: Society,
    day: int,
    behavior: int,
    source: Integers,
    cause: Integers,
    random: np.random.Generator,
    target: Integers | None = None,
) -> History:
    count = len(source)
    if target is None:
        target = np.full(count, NOBODY) if behavior == WATCH else society.pick_friends(source, random)
    if behavior == COMMENT:
        target = np.where(random.random(count) < COMMENTS_ON_STRANGERS, random.integers(0, society.size, count), target)
    seconds_watched = np.ceil(random.lognormal(3.5, 0.7, count)) if behavior == WATCH else np.zeros(count)
    second, chain = random.integers(0, SECONDS_A_DAY, count), np.full(count, NOBODY)
    return History(np.full(count, day), second, source, target, np.full(count, behavior), seconds_watched, cause, chain)


def outcomes(history: History, users: int, first_day: int, last_day: int) -> Outcomes:
    """Returns each user's metrics over these days."""
    events = history.where((first_day <= history.day) & (history.day <= last_day))

    def total(amount: Flags | Floats) -> Floats:
        return np.bincount(events.source, amount, minlength=users).astype(np.float64)

    def distinct(kept: History, other: Integers) -> Floats:
        sources = np.unique(kept.source << 32 | other) >> 32
        return np.bincount(sources, minlength=users).astype(np.float64)

    sent, week = events.where(events.behavior == SHARE), events.where(events.day > last_day - 7)
    to_others = sent.where(sent.source != sent.target)
    shares, messages, one = total(events.behavior == SHARE), total(events.behavior == MESSAGE), np.ones(users)
    return {
        "share_count": (shares, one),
        "share_penetration": (np.sign(shares), one),
        "message_penetration": (np.sign(shares + messages), one),
        "watch_time": (total(events.seconds_watched), one),
        "shares_per_message": (shares, messages),
        "retention_7d": (np.sign(total(events.day > last_day - 7)), one),
        "shares_received": (np.bincount(sent.target, minlength=users).astype(np.float64), one),
        "friends_reached": (distinct(to_others, to_others.target), one),
        "active_days_7d": (distinct(week, week.day), one),
    }


@dataclass(frozen=True)
class TrueEffect:
    effect: float
    relative_effect: float


def true_effects(history: History, users: int, first_day: int, last_day: int) -> dict[str, TrueEffect]:
    """Each metric where everyone has the panel, against where nobody has it."""
    nobody = outcomes(history.under(np.zeros(users, bool)), users, first_day, last_day)
    return effects_between(nobody, outcomes(history, users, first_day, last_day))


def effects_between(nobody: Outcomes, everyone: Outcomes) -> dict[str, TrueEffect]:
    effects = {}
    for metric, (numerator, denominator) in everyone.items():
        with_panel, without = numerator.sum() / denominator.sum(), nobody[metric][0].sum() / nobody[metric][1].sum()
        effects[metric] = TrueEffect(float(with_panel - without), float(with_panel / without - 1))
    return effects
