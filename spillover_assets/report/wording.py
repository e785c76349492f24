"""Describes metrics, triggers and decisions in words."""

from collections.abc import Sequence

from spillover_assets.config.experiments import Trigger
from spillover_assets.helpers.words import counted, listed
from spillover_assets.metrics.base import Formula, Measure
from spillover_assets.metrics.shares import Penetration

CORRECTIONS = {"holm": "Holm", "benjamini_hochberg": "Benjamini and Hochberg"}

DECISIONS = {
    "ship": ("Ship", "good"),
    "ship_with_reservations": ("Ship, with reservations", "doubt"),
    "do_not_ship": ("Do not ship", "bad"),
    "mixed": ("Mixed", "doubt"),
    "inconclusive": ("No clear difference", "plain"),
    "wait": ("Wait", "plain"),
    "invalid": ("Do not decide: a check failed", "bad"),
    "no_verdict": ("No verdict", "plain"),
    "withdrawn": ("Withdrawn", "doubt"),
}
"""Each value of `decisions.decision` in words, with its tone."""


def is_rate(formula: Formula) -> bool:
    """Whether a metric is a share of users, whose change could be meant in percent or in points."""
    return isinstance(formula.numerator, Penetration) and not formula.denominator


def is_cumulative(formula: Formula) -> bool:
    """Whether a metric is a share of users that can only grow, since one event on any day so far counts."""
    return is_rate(formula) and not formula.numerator.span_days


def kept(contrast: float) -> str:
    """Says in a word or two how much spillover stays in its arm, under a design with this exposure contrast."""
    return "most" if contrast > 0.5 else "only part" if contrast >= 0.1 else "almost none"


def described(formula: Formula) -> str:
    """Returns a sentence, without its full stop, that says what a metric measures."""
    top, bottom = formula.numerator, formula.denominator
    text = f"Ratio of {_summed(top)} to {_summed(bottom)}" if bottom else top.mean_wording.format(total=_summed(top))
    if is_cumulative(formula):
        return f"{text} on any day so far (cumulative)"
    cap = top.percentile or (bottom and bottom.percentile)
    return f"{text}, with each user capped at percentile {100 * cap:g}" if cap else text


def _summed(measure: Measure) -> str:
    chosen = {"target": " received", "recruiter": " by recruits"}.get(measure.role, "")
    chosen += f" where {measure.where}" if measure.where else ""
    chosen += " (once for each row)" * (measure.counts_rows and not measure.reads_value)
    names = {"events": events(measure.behaviors) + chosen, "any_events": events(measure.behaviors, "or") + chosen}
    enough = "any" if measure.least_events == 1 else f"at least {measure.least_events:,}"
    window = counted(measure.window_days or 0, "day")
    text = measure.total_wording.format(**names, enough=enough, window=window, **dict(measure))
    spans = [f"the last {window}"] * bool(measure.window_days)
    spans += [f"a user's first {counted(measure.within_days, 'day')}"] if measure.within_days else []
    return f"{text} in {' of '.join(spans)}" if spans else text


def trigger(chosen: Trigger) -> str:
    return f"a {listed(chosen.behavior, 'or')} event" + (f" where {chosen.where}" if chosen.where else "")


def events(behaviors: Sequence[str] | None, joint: str = "and") -> str:
    return f"{listed(behaviors, joint)} events" if behaviors else "events"
