"""Names each newcomer's recruiter, from their first recruiting events."""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple


class Link(NamedTuple):
    """A recruiting event of a newcomer, who had none before its time."""

    time: int
    user: str
    other: str
    is_source: bool
    """Whether the newcomer is the event's source, and not its target."""
    first_act: int
    """The time of the newcomer's first event of their own, or that of this event if none was earlier."""


def recruiters(links: Iterable[Link]) -> Iterator[tuple[Link, bool]]:
    """Yields the link that names each newcomer's recruiter, each after their recruiter's own. `links` are in order.

    Of several at one time, the one with the least id counts, among those who were there already. Where newcomers name
    only one another, one of them came by themselves: their link is yielded with False, and any other with True.

    >>> links = [Link(1, "ann", "member", True, 1), Link(2, "bo", "cy", True, 2), Link(2, "cy", "bo", False, 2)]
    >>> [(link.user, link.other) for link, is_recruited in recruiters(links) if is_recruited]
    [('ann', 'member'), ('bo', 'cy')]
    """
    directions: set[bool] = set()
    for _, at_once in groupby(links, key=attrgetter("time")):
        group = list(at_once)
        waiting, naming = {link.user for link in group}, defaultdict(list)
        for link in group:
            naming[link.other].append(link)
        ready = deque(link for link in group if link.other not in waiting)
        directions.update(link.is_source for link in ready)
        founders = iter(sorted(group, key=lambda link: _claim_to_be_first(link, directions)))
        while waiting:
            is_recruited = bool(ready)
            link = ready.popleft() if ready else next(founders)
            if link.user in waiting:
                waiting.remove(link.user)
                ready.extend(naming[link.user])
                yield link, is_recruited


def _claim_to_be_first(link: Link, directions: set[bool]) -> tuple[bool, bool, int, bool, str]:
    """Sorts first the newcomer who most likely brought the other.

    That is one who had acted before. Otherwise it is the one at the end of the event where the log has had every
    recruiter so far, then the one who acted first, and then the source.
    """
    is_at_recruiters_end = directions == {not link.is_source}
    return link.first_act >= link.time, not is_at_recruiters_end, link.first_act, not link.is_source, link.user
