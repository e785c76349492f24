"""A plan's tables."""

from collections.abc import Iterator, Sequence

from spillover_assets.studies.plan.designs import Design
from spillover_assets.studies.plan.plan import Plan
from spillover_assets.studies.plan.recommend import in_days, weakest

Table = tuple[str, Sequence[str], list[list[str]]]
"""A title, a header and rows."""

_EXPOSURE = ("WGSR", "κ", "Hidden")


def tables(plan: Plan, every: bool) -> Iterator[Table]:
    yield _containment(plan)
    if plan.configured.detectable:
        yield _detectable(plan)
    yield _sizes(plan)
    if every:
        yield _everything(plan)
    if plan.behaviors:
        yield _behaviors(plan)


def cap_name(design: Design) -> str:
    if design.design == "user":
        return "by user"
    return f"{design.max_cluster_size:,}" if design.max_cluster_size else "no cap"


def _shown(value: float | None, form: str) -> str:
    return "-" if value is None or value == float("inf") else format(value, form)


def _lift(value: float | None) -> str:
    """Formats a lift to about two digits, since a rehearsal is no more precise than that."""
    size = value or 0
    return _shown(value, ".2%" if size < 0.01 else ".1%" if size < 0.1 else ".0%")


def _days(design: Design) -> str:
    return f"{design.days}{'*' * (design.rehearsed_days < design.days)}"


def _exposure(design: Design) -> list[str]:
    figures = (design.expected_wgsr, ".3f"), (design.exposure_contrast, ".2f"), (design.hidden_spillover, ".0%")
    return [_shown(*figure) for figure in figures]


def _containment(plan: Plan) -> Table:
    title = "How much spillover each cap on cluster size contains."
    rows = [
        [cap_name(design), f"{design.largest:,}", f"{design.effective_clusters:,.0f}", *_exposure(design)]
        for design in plan.by_cap()
    ]
    return title, ("Cap", "Largest", "Effective clusters", *_EXPOSURE), rows


def _detectable(plan: Plan) -> Table:
    title = (
        f"The smallest lift that each cap detects {plan.question.power:.0%} of the time, testing at "
        f"{plan.question.alpha * 100:g}%. A dash means too little data for any."
    )
    if plan.configured.rehearsed_days < plan.configured.days:
        title += f" Extrapolated from {in_days(plan.configured.rehearsed_days)}."
    rows = []
    for metric in plan.configured.detectable:
        found = [design.detectable[metric] for design in plan.by_cap()]
        rows.append([metric, *(_lift(one.without_cupac) for one in found)])
        rows.append(["  with CUPAC", *(_lift(one.with_cupac) for one in found)])
    return title, ("Metric", *map(cap_name, plan.by_cap())), rows


def _sizes(plan: Plan) -> Table:
    pairs, question = plan.by_size(), plan.question
    cap = pairs[0][0].max_cluster_size
    title = f"Traffic and duration, with {f'a cap of {cap:,}' if cap else 'no cap'}."
    if question.deciding:
        title += " The detectable lift is for the primary metric that is hardest to measure."
    if any(design.rehearsed_days < design.days for design, _ in pairs):
        title += " * Extrapolated beyond the history."
    rows = []
    for pair in pairs:
        effects = [_lift(weakest(design, question)[0] if question.deciding else None) for design in pair]
        rows.append([f"{pair[0].traffic * 100:g}%", _days(pair[0]), *_exposure(pair[0]), *effects])
    return title, ("Traffic", "Days", *_EXPOSURE, "Detectable lift", "If by user"), rows


def _everything(plan: Plan) -> Table:
    rows = [
        [cap_name(design), f"{design.traffic * 100:g}%", _days(design), *_exposure(design)]
        + [f"{_lift(found.without_cupac)} / {_lift(found.with_cupac)}" for found in design.detectable.values()]
        for design in plan.designs
    ]
    header = "Cap", "Traffic", "Days", *_EXPOSURE, *plan.configured.detectable
    return "Every design, with each metric's detectable lift without / with CUPAC.", header, rows


def _behaviors(plan: Plan) -> Table:
    days = in_days(min(plan.rehearsals[0].days, 7))
    title = (
        f"How well each behavior predicts the spillover behavior of the next {days}. "
        "Precision is the share of its pairs of users that go on to have any; recall is the share of those events "
        "that fall on its pairs."
    )
    rows = [
        [
            score.behavior,
            f"{score.pairs:,}",
            f"{score.precision:.0%}",
            _shown(score.recall, ".0%"),
            f"{score.weight:g}",
            _shown(score.suggested_weight, "g"),
        ]
        for score in plan.behaviors
    ]
    return title, ("Behavior", "Pairs", "Precision", "Recall", "Weight", "Suggested"), rows
