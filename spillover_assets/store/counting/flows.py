"""Counts the events that go from one group of users to another."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import date

import numpy as np
from numpy.typing import ArrayLike

from spillover_assets.helpers.numbering import NOBODY, Numbering, Numbers, Texts
from spillover_assets.store.counting.events import Events, read_events
from spillover_assets.warehouse.engine import Engine

Behaviors = tuple[str, ...] | None


def _labelled_ends(
    events: Events, user_ids: Texts, labels: ArrayLike, behaviors: Behaviors
) -> Iterator[tuple[date, str, Numbers, Numbers]]:
    """For each day and behavior in turn, the labels of the source and the target of each event between two users.

    A user who is not among `user_ids` has the label `NOBODY`.
    """
    label_of = events.users.labelled(user_ids, labels)
    for block in events.of(behaviors):
        source, target = block.between_users()
        yield block.day, block.behavior, label_of.take(source), label_of.take(target)


def events_between(
    events: Events, user_ids: Texts, labels: Numbers, behaviors: Behaviors
) -> Iterator[tuple[date, int, int, int]]:
    """The day, the sender's label and the receiver's, with their events. Labels are few, and count from 0."""
    width = int(labels.max(initial=0)) + 2
    for day, _, sender, receiver in _labelled_ends(events, user_ids, labels, behaviors):
        counts = np.bincount((sender + 1) * width + (receiver + 1))
        for cell in np.flatnonzero(counts).tolist():
            yield day, cell // width - 1, cell % width - 1, int(counts[cell])


def first_seen(events: Events, known: Texts) -> dict[date, int]:
    """How many users besides the `known` ones are first at either end of an event on each day."""
    is_new, counts = events.users.labelled(known, 0, otherwise=1).astype(bool), Counter[date]()
    is_new[NOBODY] = False
    for block in events.blocks:
        for ends in block.source, block.target:
            new = np.unique(ends[is_new.take(ends)])
            is_new[new] = False
            counts[block.day] += len(new)
    return counts


def reach_of_groups(
    engine: Engine, user_ids: Texts, groups: Texts, first: date, last: date, behaviors: Behaviors
) -> dict[str, list[int]]:
    """By behavior, the events that these users sent to their own group, to another, and to someone who is in none."""
    counts: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(3, np.int64))
    events = read_events(engine, first, last)
    for _, behavior, sender, receiver in _labelled_ends(events, user_ids, Numbering().add(groups), behaviors):
        sent = sender != NOBODY
        total, inside, lost = map(np.count_nonzero, (sent, sent & (sender == receiver), sent & (receiver == NOBODY)))
        if total:
            counts[behavior] += inside, total - inside - lost, lost
    return {behavior: found.tolist() for behavior, found in counts.items()}
