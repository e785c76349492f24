"""The people of a synthetic social product: communities, friendships and very uneven activity."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.int64]
Floats = NDArray[np.float64]

PLATFORMS = {"android": 0.5, "ios": 0.35, "web": 0.15}
TYPICAL_COMMUNITY = 22
FRIENDSHIPS_STARTED = 4
FRIENDS_OUTSIDE_COMMUNITY = 0.15
DORMANT = 0.3


@dataclass(frozen=True)
class Society:
    """Users are numbered from 0. Each one's friends are `friends[first_friend[user]:first_friend[user + 1]]`."""

    community: Integers
    activity: Floats
    responsiveness: Floats
    platform: NDArray[np.str_]
    first_friend: Integers
    friends: Integers

    @property
    def size(self) -> int:
        return len(self.community)

    def pick_friends(self, users: Integers, random: np.random.Generator) -> Integers:
        """One friend of each of these users."""
        return self.friends[random.integers(self.first_friend[users], self.first_friend[users + 1])]


def make_society(users: int, random: np.random.Generator, in_second_circle: float = 0.0) -> Society:
    """Draws the users. Activity is log-normal with mean 1, is alike within a community, and attracts friends.

    The share `in_second_circle` of friendships starts in a second circle, such as a workplace, whose members come from
    many communities. No clustering can keep both of a user's circles whole.
    """
    sizes = np.clip(random.lognormal(np.log(TYPICAL_COMMUNITY), 0.5, users), 6, 100).astype(np.int64)
    community = np.searchsorted(np.cumsum(sizes), np.arange(users), side="right")
    activity = random.lognormal(0, 1.1, users) * random.lognormal(0, 0.3, community[-1] + 1)[community]
    activity[random.random(users) < DORMANT] *= 0.03
    activity /= activity.mean()
    one, other = _friendships(community, np.sqrt(activity), random)
    if in_second_circle:
        seated = random.permutation(users)  # the circles are the communities again, with other users in their seats
        seat, mate = _friendships(community, np.sqrt(activity[seated]), random)
        mates = seated[mate[np.argsort(seated[seat], kind="stable")]]
        other = np.where(random.random(len(one)) < in_second_circle, mates, other)
    ends, friends = np.concatenate([one, other]), np.concatenate([other, one])
    first_friend = np.concatenate([[0], np.cumsum(np.bincount(ends, minlength=users))])
    platform = random.choice(list(PLATFORMS), users, p=list(PLATFORMS.values()))
    responsiveness = activity / (activity + 0.1)
    return Society(
        community, activity, responsiveness, platform, first_friend, friends[np.argsort(ends, kind="stable")]
    )


def _friendships(community: Integers, appeal: Floats, random: np.random.Generator) -> tuple[Integers, Integers]:
    """Each user starts a few friendships, mostly in their community, with people drawn in proportion to `appeal`."""
    users = len(community)
    starter = np.repeat(np.arange(users), FRIENDSHIPS_STARTED)
    at_home = random.random(len(starter)) >= FRIENDS_OUTSIDE_COMMUNITY
    first = np.where(at_home, np.searchsorted(community, community[starter], side="left"), 0)
    after_last = np.where(at_home, np.searchsorted(community, community[starter], side="right"), users)
    appeal_before = np.concatenate([[0], np.cumsum(appeal)])
    drawn = random.uniform(appeal_before[first], appeal_before[after_last])
    friend = np.searchsorted(appeal_before, drawn, side="right") - 1
    return starter, np.where(friend == starter, (starter + 1) % users, friend)
