"""`full_rollout`: the effect of a launch, from a table of users and a table of their ties."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spillover_assets.errors import SpilloverError
from spillover_assets.inference.rollout.count import LEAST_BETWEEN_USERS, Count
from spillover_assets.inference.rollout.inputs import ENDS, Contacts, Events, Flows, Members, Ties, recency
from spillover_assets.inference.rollout.network import Network
from spillover_assets.inference.rollout.readings import likeliest, powers_for
from spillover_assets.inference.rollout.result import COLUMNS, FIGURES, LaunchEffect
from spillover_assets.inference.rollout.trial import Look, Trial
from spillover_assets.inference.user_level.arguments import Draw, check_alpha, check_single, named_roles, read_draw
from spillover_assets.inference.user_level.columns import as_covariate, as_frame, as_numbers, column_of
from spillover_assets.inference.user_level.gaps import UNEVEN_GAPS, judge_gaps
from spillover_assets.inference.user_level.pairs import Pairs, as_ids, read_pairs
from spillover_assets.inference.user_level.strata import Codes, with_entry
from spillover_assets.inference.user_level.times import Times, as_times

WHOLE_DAYS_FROM = 7
"""Ties that span this many days are aged in whole days, as the pipeline ages them."""


def full_rollout(
    users: Any,
    ties: Any,
    *,
    user: Hashable,
    cluster: Hashable | None = None,
    arm: Hashable,
    control: Any,
    metric: Hashable | Sequence[Hashable],
    covariates: Hashable | Sequence[Hashable] = (),
    contacts: Any = None,
    counts: Mapping[Any, str] | None = None,
    denominator: Hashable | None = None,
    strata: Hashable | Sequence[Hashable] = (),
    entry: Hashable | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Estimates what giving each arm to everyone would do, against giving it to nobody, spillover included.

    Args:
        users: A DataFrame, an Arrow table or a mapping of columns, with one row for each user who was in an arm.
        ties: Who reached whom before the experiment: `source`, `target`, and optionally `weight` and `time`, with a
            row for each event or pair. Spillover flows from source to target, so list a friendship in both
            directions. Anyone who is not in `users` counts as untreated. It may be None if `counts` is given.
        user: The column of `users` with the ids that `ties` and `contacts` use.
        cluster: The column of the unit that was randomised. Leave it out for a design by user.
        arm: The column of each user's arm.
        control: The value of `arm` that the other arms are compared with.
        metric: The column of an outcome, or a list of such columns. A user with a gap is left out of that metric,
            but still treats friends. If one arm's extra gaps could explain the effect, it is withheld.
        covariates: Columns from before the experiment, as for `analyze`.
        contacts: Who reached whom during the experiment, in the form of `ties`. Without it, spillover is taken to flow
            along the ties, and the outcome decides how much their weights matter.
        counts: For each metric that is the sum of `contacts` at one end, that end: `{"sent": "source"}`. Its effect
            then uses the arms at both ends of each event, and needs no earlier ties. The sum may be capped.
        denominator: A column that makes each metric a ratio of two sums instead of a mean.
        strata: The columns within whose values the units were randomised, as for `analyze`.
        entry: For a ramp, the column of the date or the number of the day on which each user entered. A contact with a
            `time` counts from its target's entry, and is untreated before its source's.
        alpha: The false-positive rate.

    Returns:
        A row for each `metric` and `arm`, with the columns of the `full_rollout` table. Unless `status` is "ok", the
        figures are missing and `note` says why.

    Example:
        In a ring of 2,000 users, the feature adds 1 to its own user's outcome and 1 to that of each neighbour.

        >>> import numpy as np
        >>> random, ids = np.random.default_rng(0), np.arange(2000)
        >>> treated = random.integers(0, 2, 2000)
        >>> y = treated + np.roll(treated, 1) + np.roll(treated, -1) + random.normal(10, 0.5, 2000)
        >>> ties = {"source": np.r_[ids, ids], "target": np.r_[np.roll(ids, 1), np.roll(ids, -1)]}
        >>> users = {"id": ids, "arm": treated, "y": y}
        >>> found = full_rollout(users, ties, user="id", arm="arm", control=0, metric="y")
        >>> found[["metric", "direct_effect", "spillover_effect", "effect", "status"]].round()
          metric  direct_effect  spillover_effect  effect status
        0      y            1.0               2.0     3.0     ok
    """
    frame, unit = as_frame(users), user if cluster is None else cluster
    check_single(user=user, cluster=cluster, arm=arm, control=control, denominator=denominator, entry=entry)
    metrics, covariates, strata = named_roles(metric, covariates, strata, unit, arm, denominator)
    check_alpha(alpha)
    frame, ids = _in_order_of_ids(frame, user)
    draw = read_draw(frame, unit, arm, control, covariates, strata)
    arms = [draw.control, *(each for each in range(len(draw.arm_names)) if each != draw.control)]
    entered = None if entry is None else as_times(column_of(frame, entry), entry)
    if counts and (contacts is None or denominator is not None):
        raise SpilloverError("counts says that a metric is a sum of contacts. Give contacts, and no denominator.")
    before = None if ties is None else read_pairs(ties, "ties", ids, entered.zone if entered else None)
    if not (counts or (before and before.weight.any())):
        raise SpilloverError("ties has no row in which a user reached someone else, or was reached. Give earlier ties.")
    tied = before.times if before else None
    zone = next((times.zone for times in (entered, tied) if times and times.zone), None)
    during = None if contacts is None else read_pairs(contacts, "contacts", ids, zone)
    _check_calendar(tied, during.times if during else None, entered)
    members = _members(draw, arms, entered)
    if not (during and during.times):  # the experiment's length is unknown, and so is anyone's time in it
        members = replace(members, entry=np.zeros_like(members.entry))
    events, earlier = Events.none(members.unit, members.arm), _ties(before)
    days, flows = _flows(during, members, entered) if during else (1, None)
    if flows and counts:
        events = events.plus([flows])
    counted = _counts(counts or {}, frame, metrics, events)
    # Logs of events before and during the experiment are taken as the pipeline takes them.
    powers = [1] if during and tied else powers_for(earlier)
    looks = [_look(members, len(arms), earlier, days, during, flows, power) for power in powers]
    columns = [as_covariate(frame, name) for name in covariates if name not in draw.strata]
    known = np.hstack([np.empty((len(frame), 0)), *columns])
    sizes = None if denominator is None else as_numbers(frame, denominator, gaps=True)
    rows = []
    for name in metrics:
        outcome = as_numbers(frame, name, gaps=True)
        if (gaps := np.isnan(outcome if sizes is None else outcome + sizes)).all():
            raise SpilloverError(f'No user has an outcome in column "{name}". Fill it, or name another metric.')
        outcomes, count = np.where(gaps, np.nan, outcome), counted.get(name)
        found = (look.estimate(outcomes, sizes, known, count, alpha) for look in (looks[:1] if count else looks))
        for number, effect in enumerate(map(likeliest, zip(*found, strict=True)), start=1):
            judged = judge_gaps(outcome, sizes, draw, arms[number])
            shown = LaunchEffect(UNEVEN_GAPS, assumption=effect.assumption) if judged.withhold else effect
            note = " ".join(filter(None, [shown.note, draw.note, judged.note])) or None
            rows.append({"metric": name, "arm": draw.arm_names[arms[number]]} | replace(shown, note=note).columns())
    return pd.DataFrame(rows, columns=["metric", "arm", *COLUMNS]).astype(dict.fromkeys(FIGURES, float))


def _in_order_of_ids(frame: pd.DataFrame, user: Hashable) -> tuple[pd.DataFrame, pd.Index]:
    """The rows and their ids as text, sorted as the pipeline sorts them, so that their order plays no part."""
    codes, distinct = as_ids(frame, user)
    ids = distinct.append(pd.Index([""], dtype=object))[codes]
    if (empty := ids == "").any():
        raise SpilloverError(f'Column "{user}" is empty in row {frame.index[empty.argmax()]}. Fill it or drop the row.')
    if ids.has_duplicates:
        twice = ids[ids.duplicated()].unique()
        first, second = frame.index[ids == twice[0]][:2]
        others = f" {len(twice):,} ids are duplicated in all." if len(twice) > 1 else ""
        raise SpilloverError(
            f'Column "{user}" has the id "{twice[0]}" twice, in rows {first} and {second}.{others} '
            "Give one row per user."
        )
    order = ids.argsort()
    return frame.iloc[order], ids[order]


def _check_calendar(ties: Times | None, contacts: Times | None, entered: Times | None) -> None:
    if entered and contacts and entered.is_dated != contacts.is_dated:
        raise SpilloverError(
            "Of entry and the contacts' time, one holds dates and the other numbers of days. Give both in one form."
        )
    if not ties:
        return
    last = ties.days.max()
    for what, start, day in ("the contacts begin", contacts, last), ("the first users enter", entered, np.floor(last)):
        if start and start.is_dated == ties.is_dated and day > start.days.min():
            raise SpilloverError(
                f"ties run until {ties.shown(last)}, but {what} at {start.shown(start.days.min())}. The feature can "
                "change who reaches whom, so give only ties from before the experiment."
            )


def _members(draw: Draw, arms: list[int], entered: Times | None) -> Members:
    arm_of, stratum_of = np.argsort(arms)[draw.arm_of], draw.stratum_of
    entry = np.zeros(len(draw.clusters), np.intp)
    if entered:
        entry = (np.floor(entered.days) - np.floor(entered.days.min())).astype(np.intp)
        stratum_of = with_entry(stratum_of, pd.Series(entry).groupby(draw.clusters).min().to_numpy(), arm_of)
    return Members(draw.clusters, arm_of[draw.clusters], stratum_of[draw.clusters], entry)


def _ties(pairs: Pairs | None) -> Ties:
    """Adds up the rows of each ordered pair."""
    if not (pairs and pairs.weight.any()):
        return Ties.none()
    weights = pairs.weight[:, None]
    if pairs.times and np.ptp(days := pairs.times.days):
        if (span := np.ptp(np.floor(days)) + 1) >= WHOLE_DAYS_FROM:
            days = np.floor(days)
        else:
            span = np.ptp(days)
        weights = weights * recency(days.max() - days, span)
    people = int(max(pairs.source.max(), pairs.target.max())) + 1
    of_row, keys = pd.factorize(pairs.source.astype(np.int64) * people + pairs.target, sort=True)
    sums = np.column_stack([np.bincount(of_row, column) for column in weights.T]).astype(float, copy=False)
    real = sums.any(axis=1)
    return Ties(keys[real] // people, keys[real] % people, sums[real])


def _look(
    members: Members, arms: int, ties: Ties, days: int, during: Pairs | None, flows: Flows | None, power: float
) -> Look:
    """Returns the experiment at its end, with each pair's weight in the ties and the contacts raised to a power."""
    trial = Trial(members, Network.of(members, replace(ties, weights=ties.weights**power)), arms)
    if not (during and flows):
        return trial.after(days, None)
    if power != 1:
        totals = pd.Series(during.weight).groupby([during.source, during.target]).transform("sum").to_numpy()
        flows = flows._replace(amount=flows.amount / np.where(totals > 0, totals, 1) ** (1 - power))
    contacts = Contacts.none(len(members.arm), arms, np.float64)
    contacts.add(flows, np.append(members.arm, 0))
    return trial.after(days, contacts.of_first(len(members.arm)))


def _flows(pairs: Pairs, members: Members, entered: Times | None) -> tuple[int, Flows]:
    """Returns the days that the experiment is known to have lasted, and the contacts between its members' numbers."""
    count, days = len(members.arm), int(members.entry.max()) + 1
    day = np.full(len(pairs.source), np.inf)
    if pairs.times:
        day = np.floor(pairs.times.days) - np.floor((entered or pairs.times).days.min())
        days = max(days, int(day.max()) + 1)

    def if_in(people: Codes) -> Codes:
        return np.where((people < count) & (day >= members.entry.take(people, mode="clip")), people, -1)

    return days, Flows(if_in(pairs.source), if_in(pairs.target), pairs.weight)


def _counts(
    counts: Mapping[Any, str], frame: pd.DataFrame, metrics: Sequence[Hashable], events: Events
) -> dict[Hashable, Count]:
    """Returns the metrics that are sums of the contacts. One's twin is the only metric at the other end."""
    for name, end in counts.items():
        if name not in metrics:
            raise SpilloverError(f'counts names "{name}", which is not a metric. Add it to metric, or remove it.')
        if end not in ENDS:
            raise SpilloverError(f'counts gives "{name}" the end {end!r}. Give "source" or "target".')
    found = {name: Count(events, ENDS.index(end), as_numbers(frame, name, gaps=True)) for name, end in counts.items()}
    for name, count in found.items():
        if not count.holds():
            raise SpilloverError(
                f'counts says that "{name}" is the sum of the contacts at their {ENDS[count.end]}, but it is negative, '
                f"or over {1 - LEAST_BETWEEN_USERS:.0%} of it is not in contacts between two users. Give the contacts "
                "that it adds up, name the other end, or remove it from counts."
            )
    for name, count in found.items():
        twins = [each.values for each in found.values() if each.end != count.end]
        found[name] = replace(count, twin=twins[0] if len(twins) == 1 else None)
    return found
