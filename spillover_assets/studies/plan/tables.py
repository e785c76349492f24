"""A plan's tables."""

from collections.abc import Iterator, Sequence

from spillover_assets.helpers.words import counted, percent
from spillover_assets.inference.design.search import LEAST_CLUSTERS
from spillover_assets.studies.plan.designs import LARGEST_LIFT_SHOWN, UNDETECTABLE, Design, Detectable, written_lift
from spillover_assets.studies.plan.plan import Plan
from spillover_assets.studies.plan.recommend import units

Table = tuple[str, Sequence[str], list[list[str]]]
"""A title, a header and rows."""

_EXPOSURE = ("WGSR", "κ", "Hidden", "Error")


def tables(plan: Plan) -> Iterator[Table]:
    yield _containment(plan)
    if _metrics(plan):
        yield _detectable(plan)
    yield _sizes(plan)
    yield _everything(plan)
    if plan.behaviors:
        yield _behaviors(plan)


def cap_name(design: Design) -> str:
    if design.design == "user":
        return "by user"
    if design.auto:
        return "auto"
    return f"{design.max_cluster_size:,}" if design.max_cluster_size else "no cap"


def _shown(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _metrics(plan: Plan) -> list[str]:
    return [metric for metric in plan.configured.detectable if metric not in plan.left_out]


def _days(design: Design) -> str:
    return f"{design.days}{'*' * (design.rehearsed_days < design.days)}"


def _exposure(design: Design) -> list[str]:
    figures = (design.expected_wgsr, ".3f"), (design.exposure_contrast, ".2f"), (design.hidden_spillover, ".0%")
    return [_shown(*figure) for figure in (*figures, (design.launch_error, ".0%"))]


def _remarks(design: Design) -> str:
    remarks = {"too few": not design.enough_clusters, "withheld": design.launch_withheld}
    return ", ".join(remark for remark, applies in remarks.items() if applies)


def _key_to_remarks(designs: Sequence[Design]) -> str:
    key = ""
    if not all(design.enough_clusters for design in designs):
        key += f" Too few: an arm could draw under {LEAST_CLUSTERS} effective clusters."
    if any(design.launch_withheld for design in designs):
        key += " Withheld: earlier ties predict too little for a launch effect, so the error is the readout's."
    return key


def _containment(plan: Plan) -> Table:
    designs = plan.by_cap()
    title = f"How much spillover each cap on cluster size contains, and the error to expect.{_key_to_remarks(designs)}"
    rows = [
        [cap_name(one), f"{one.largest:,}", f"{one.effective_clusters:,.0f}", *_exposure(one), _remarks(one)]
        for one in designs
    ]
    return title, ("Cap", "Largest", "Effective", *_EXPOSURE, ""), rows


def _detectable(plan: Plan) -> Table:
    title = (
        f"The smallest lift that each cap detects {plan.question.power:.0%} of the time, testing at "
        f"{percent(plan.question.alpha)}. Lifts above {LARGEST_LIFT_SHOWN:.0%} are not shown."
    )
    if plan.configured.rehearsed_days < plan.configured.days:
        title += f" Extrapolated from {counted(plan.configured.rehearsed_days, 'day')}."
    rows = []
    for metric in _metrics(plan):
        found = [design.detectable[metric] for design in plan.by_cap()]
        rows.append([metric, *(written_lift(one.without_cupac) for one in found)])
        rows.append(["  with CUPAC", *(written_lift(one.with_cupac) for one in found)])
    return title, ("Metric", *map(cap_name, plan.by_cap())), rows


def _sizes(plan: Plan) -> Table:
    pairs, question = plan.by_size(), plan.question
    title = f"Traffic and duration, {units(pairs[0][0])}."
    if question.deciding:
        title += " The detectable lift is for the primary metric that is hardest to measure."
    if any(design.rehearsed_days < design.days for design, _ in pairs):
        title += " * Extrapolated beyond the history."
    title += _key_to_remarks([design for design, _ in pairs])
    rows = []
    for pair in pairs:
        effects = [written_lift(design.weakest(question)[0]) if question.deciding else "-" for design in pair]
        rows.append([percent(pair[0].traffic), _days(pair[0]), *_exposure(pair[0]), *effects, _remarks(pair[0])])
    return title, ("Traffic", "Days", *_EXPOSURE, "Detectable lift", "If by user", ""), rows


def _everything(plan: Plan) -> Table:
    def lifts(found: Detectable) -> str:
        raw, adjusted = written_lift(found.without_cupac), written_lift(found.with_cupac)
        return UNDETECTABLE if raw == adjusted == UNDETECTABLE else f"{raw} / {adjusted}"

    rows = [
        [cap_name(design), percent(design.traffic), _days(design), *_exposure(design)]
        + [lifts(design.detectable[metric]) for metric in _metrics(plan)]
        for design in plan.designs
    ]
    header = "Cap", "Traffic", "Days", *_EXPOSURE, *_metrics(plan)
    return "Every design, with each metric's detectable lift without / with CUPAC.", header, rows


def _behaviors(plan: Plan) -> Table:
    days = counted(min(plan.rehearsals[0].days, 7), "day")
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
    header = "Behavior", "Pairs", "Precision", "Recall", "Weight", "Suggested"
    columns = len(header) if any(score.suggested_weight for score in plan.behaviors) else header.index("Weight")
    return title, header[:columns], [row[:columns] for row in rows]
