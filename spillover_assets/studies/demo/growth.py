"""How the synthetic product grows: people sign up, most of them at a friend's invitation.

The society is everyone who will have signed up by the last day if all have the panel, which makes people invite more.
Its history is drawn as though they had all been there from the start. What really happens is the part of that history
which needs nobody who has not signed up.
"""

from dataclasses import dataclass

import numpy as np

from spillover_assets.studies.demo.history import (
    NOBODY,
    SECONDS_A_DAY,
    SHARE,
    SIGNUP,
    Flags,
    History,
    Outcomes,
    outcomes,
)
from spillover_assets.studies.demo.society import Integers, Society

DAILY_GROWTH = 0.02
INVITATIONS_LIFT = 0.3
UNINVITED = 0.1
NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Growth:
    """Each user's sign-up, where everyone has the panel."""

    moment: Integers
    """In seconds from the first midnight. It is negative for those who were there before."""
    inviter: Integers
    """NOBODY for someone who came uninvited."""
    by_panel: Flags
    """Whether the invitation is sent only if the inviter has the panel."""

    def there_before(self, day: int) -> Flags:
        return self.moment < day * SECONDS_A_DAY

    def top_recruiters(self, first_day: int) -> Integers:
        """Returns the user at the top of each one's chain of invitations from this day on, who may be themselves."""
        top, is_recruit = np.arange(len(self.moment)), ~self.there_before(first_day) & (self.inviter != NOBODY)
        while is_recruit[top].any():
            top = np.where(is_recruit[top], self.inviter[top], top)
        return top

    def signups(self) -> History:
        """Returns an event from each new user to their inviter."""
        users = np.flatnonzero(~self.there_before(0))
        day, second = np.divmod(self.moment[users], SECONDS_A_DAY)
        signup, nobody = np.full_like(users, SIGNUP), np.full_like(users, NOBODY)
        return History(day, second, users, self.inviter[users], signup, np.zeros(len(users)), nobody, nobody)

    def users_under(self, treated: Flags) -> Flags:
        """Returns who signs up when only these users have the panel. Whoever stays away invites nobody."""
        here = ~self.by_panel | treated[self.inviter]
        while (uninvited := here & (self.inviter != NOBODY) & ~here[self.inviter]).any():
            here &= ~uninvited
        return here

    def history_under(self, history: History, treated: Flags) -> History:
        """Returns what happens when only these users have the panel. A share that is not sent prompts nothing."""
        events, since = history.under(treated), np.where(self.users_under(treated), self.moment, NEVER)
        moment = events.day * SECONDS_A_DAY + events.second
        possible = (moment >= since[events.source]) & ((events.target == NOBODY) | (moment >= since[events.target]))
        unsent, last_day = ~possible & (events.behavior == SHARE), np.full(len(history.day), NEVER)
        np.minimum.at(last_day, events.chain[unsent], events.day[unsent])
        return events.where(possible & ((events.chain == NOBODY) | (events.day <= last_day[events.chain])))

    def outcomes_under(self, history: History, treated: Flags, first_day: int, last_day: int) -> Outcomes:
        """Returns each user's metrics in an experiment on these days, where only these users have the panel."""
        here, members = self.users_under(treated), self.there_before(first_day)
        found = outcomes(self.history_under(history, treated), len(here), first_day, last_day)
        had_a_week = self.there_before(last_day - 5)
        for metric in "retention_7d", "active_days_7d":
            found[metric] = found[metric][0] * had_a_week, found[metric][1] * had_a_week
        brought = np.bincount(self.top_recruiters(first_day), here & ~members, minlength=len(here)).astype(np.float64)
        return found | {"signups_brought": (brought * members, members.astype(np.float64))}


def make_growth(society: Society, days: int, launch_day: int, random: np.random.Generator) -> Growth:
    """Draws the sign-ups. Each user is invited by a friend, except for a few, and for those who have none there yet."""
    each_day = np.arange(days)
    signups = DAILY_GROWTH * (1 + DAILY_GROWTH) ** each_day * (1 + INVITATIONS_LIFT * (each_day >= launch_day))
    day = random.choice([-1, *each_day], society.size, p=np.r_[1, signups] / (1 + signups.sum()))
    moment = day * SECONDS_A_DAY + random.integers(0, SECONDS_A_DAY, society.size)
    friend = _first_to_ask(society, moment, random)
    invited = (day >= 0) & (moment[friend] < moment) & (random.random(society.size) >= UNINVITED)
    by_panel = invited & (day >= launch_day) & (random.random(society.size) < INVITATIONS_LIFT / (1 + INVITATIONS_LIFT))
    return Growth(moment, np.where(invited, friend, NOBODY), by_panel)


def _first_to_ask(society: Society, moment: Integers, random: np.random.Generator) -> Integers:
    """Returns a friend of each user, drawn by activity from those who signed up before them, if any did."""
    user, friend = np.repeat(np.arange(society.size), np.diff(society.first_friend)), society.friends
    wait = random.exponential(1 / society.activity[friend])
    return friend[np.lexsort((wait, moment[friend] >= moment[user], user))[society.first_friend[:-1]]]
