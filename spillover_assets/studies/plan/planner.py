"""Plans an experiment from the days before its start. It stores nothing."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from itertools import product, zip_longest

from threadpoolctl import threadpool_limits

from spillover_assets.config.project import DAY, ProjectFile
from spillover_assets.config.settings import ClusteringSettings
from spillover_assets.errors import SpilloverError
from spillover_assets.helpers.words import listed
from spillover_assets.inference.methods import DIM
from spillover_assets.metrics.catalog import formulas_of
from spillover_assets.pipeline.arrival import Arrival
from spillover_assets.stages.assignments.frozen import read_all, replace_flags
from spillover_assets.stages.events.gaps import metric_gaps
from spillover_assets.studies.arrivals import nobody_to_rehearse
from spillover_assets.studies.plan.caps import (
    AutoChoice,
    Caps,
    auto_choice,
    caps_to_try,
    changes_for_auto,
    measure_as_auto_does,
)
from spillover_assets.studies.plan.designs import Design, Detectable, Measurement, Question, designs
from spillover_assets.studies.plan.periods import Rehearsal, rehearsals
from spillover_assets.studies.plan.plan import Plan, Request
from spillover_assets.studies.plan.recommend import recommend
from spillover_assets.studies.plan.rehearsing import Rehearsing, adjusting_method
from spillover_assets.studies.plan.ties import behavior_scores
from spillover_assets.studies.plan.weights import BehaviorScore
from spillover_assets.warehouse.engine import Engine

OPEN_ENDED_DAYS = 14
FEW_SOURCES = 20


def make_plan(engine: Engine, project: ProjectFile, name: str, request: Request) -> Plan:
    """Rehearses the requested designs and recommends one. The events before the experiment's start must be loaded."""
    experiment = project.experiment(name)
    own_days = (experiment.end - experiment.start).days + 1 if experiment.end else OPEN_ENDED_DAYS
    own_traffic = round(sum(experiment.waves[-1].arms.values()), 9)
    age = (experiment.start - (project.snapshot_for(name) or experiment.start)).days
    durations = sorted({own_days, *request.durations})
    first, last = _known_days(engine, project, name)
    calendar = rehearsals(first, last, project.graph.window_days, age, own_days, durations)
    periods = {one: _with_earlier(engine, project, name, first, one) for one in dict.fromkeys(calendar.values())}
    own = periods[calendar[own_days]][0]
    with threadpool_limits(1, "blas"):
        auto = auto_choice(engine, project, name, last)
        caps, measured = caps_to_try(engine, project, name, request.caps, auto, own.graph.users), list[Measurement]()
        held_out = measure_as_auto_does(engine, project, name, caps, auto, last)
        for rehearsal, both in periods.items():
            lengths = [days for days in durations if calendar[days] == rehearsal]
            for (cap, _), one in zip(product(caps, lengths), _measurements(*both, caps, lengths), strict=True):
                measured.append(replace(one, held_out=held_out.get(cap), auto=auto is not None and cap == auto.cap))
    as_set = next(one for one in measured if one.days == own_days)
    question = _question(project, name, request, as_set)
    traffics = sorted({own_traffic, *request.traffics})
    found = sorted((design for one in measured for design in designs(one, traffics, question)), key=_order)
    [configured] = designs(as_set, [own_traffic], question)
    recommendation = recommend(found, configured, question)
    settings = {} if configured.auto else changes_for_auto(project, name)
    cautions = [
        *_already_assigned(engine, name, auto),
        *_cautions(project, name, own.rehearsal, recommendation.design),
        *(_auto_may_differ(engine, project, name, last) if auto and not auto.frozen else ()),
    ]
    return Plan(
        name,
        question,
        adjusting_method(project, name),
        [period.rehearsal for both in periods.values() for period in both if period],
        configured,
        recommendation,
        found,
        *_weights(engine, project, name, own, next(iter(caps.values()))),
        [
            *cautions,
            *_notes(engine, project, own.rehearsal, configured),
            *_newcomers(configured),
            *_unsteady(as_set),
        ],
        settings,
        auto,
        [metric for metric, noise in as_set.noise.items() if not noise],
        cautions,
    )


def _weights(
    engine: Engine, project: ProjectFile, name: str, own: Rehearsing, settings: ClusteringSettings
) -> tuple[list[BehaviorScore], float | None, float | None]:
    """The behaviors' scores, and κ with the weights in use and with those suggested. A forecast learns its own."""
    engine.progress("Scoring the behaviors")
    behaviors = behavior_scores(engine, project, own.rehearsal, project.spillover_behaviors(name))
    if project.graph.strength == "forecast":
        return [replace(score, suggested_weight=None) for score in behaviors], None, None
    suggested = {score.behavior: score.suggested_weight for score in behaviors if score.suggested_weight}
    return behaviors, own.contrast(settings), own.contrast(settings, suggested) if suggested else None


def _known_days(engine: Engine, project: ProjectFile, name: str) -> tuple[date, date]:
    """The latest unbroken run of days that have arrived before the start."""
    start, arrival = project.experiments[name].start, Arrival(engine, project)
    known = {day for day in arrival.days if day < start and day not in arrival.missing}
    first = last = max(known, default=start)
    while first - DAY in known:
        first -= DAY
    if first == last:
        reason = arrival.why_missing(first - DAY) if first > project.start else f"the project starts on {project.start}"
        raise SpilloverError(f"Planning {name} needs two or more days in a row before {start}, but {reason}.")
    return first, last


def _measurements(
    latest: Rehearsing, earlier: Rehearsing | None, caps: Caps, durations: list[int]
) -> Iterator[Measurement]:
    """Yields each cap's and duration's containment in the latest period, with the metrics' noise in both periods."""
    before = earlier.measure(caps.values(), durations) if earlier else ()
    for one, other in zip_longest(latest.measure(caps.values(), durations), before):
        if other:
            one = replace(
                one, noise={metric: own and [*own, *other.noise[metric]] for metric, own in one.noise.items()}
            )
        yield one


def _with_earlier(
    engine: Engine, project: ProjectFile, name: str, first: date, rehearsal: Rehearsal
) -> tuple[Rehearsing, Rehearsing | None]:
    latest = Rehearsing(engine, project, name, rehearsal)
    if not latest.graph.users:
        raise SpilloverError(
            f"There are no events from {rehearsal.graph_start} to {rehearsal.graph_end} to rehearse {name} on. "
            "Check the experiment's start, or raise graph.window_days."
        )
    if latest.is_empty:
        raise nobody_to_rehearse(name, rehearsal.start, rehearsal.last_day(rehearsal.days))
    before = rehearsal.earlier(first, project.graph.window_days)
    earlier = Rehearsing(engine, project, name, before) if before else None
    return latest, earlier if earlier and earlier.graph.users and not earlier.is_empty else None


def _question(project: ProjectFile, name: str, request: Request, own: Measurement) -> Question:
    experiment = project.experiments[name]
    return Question(
        experiment.waves[-1].arms,
        experiment.buckets,
        experiment.alpha,
        request.power,
        request.effect,
        [metric for metric in project.primary_metrics(name) if own.noise[metric]],
        adjusted=experiment.headline != DIM,
    )


def _order(design: Design) -> tuple[bool, float, bool, float, int]:
    return design.design == "cluster", design.max_cluster_size or float("inf"), design.auto, design.traffic, design.days


def _already_assigned(engine: Engine, name: str, auto: AutoChoice | None) -> Iterator[str]:
    if auto and auto.frozen:
        yield f"{name} is already assigned with this design."
    elif auto and name in read_all(engine):
        yield (
            f"{name} is already assigned. Another design needs a new experiment, or spillover run "
            f"{replace_flags([name])}, which discards the assignment and its readouts."
        )


def _cautions(project: ProjectFile, name: str, own: Rehearsal, chosen: Design) -> Iterator[str]:
    """Yields a sentence for each thing that could keep the recommended design from running as planned."""
    experiment = project.experiments[name]
    if chosen.auto and not chosen.enough_clusters:
        yield "The smallest arm is too small for its intervals to hold. Give it more traffic."
    if chosen.expected_wgsr is not None and chosen.expected_wgsr < (project.checks.min_wgsr or 0):
        yield (
            f"The design's WGSR, {chosen.expected_wgsr:.3f}, is under checks.min_wgsr "
            f"({project.checks.min_wgsr:g}), so that check would fail."
        )
    if chosen.exposure_contrast is None:
        yield "The spillover behavior did not occur between users in the rehearsal. Check spillover_behavior."
    if unknown := [metric for metric in project.primary_metrics(name) if chosen.detectable[metric] == Detectable()]:
        yield f"The rehearsal could not measure {listed(unknown)}, so the power for that is not known."
    if experiment.ramp:
        yield "The figures are for the ramp's final traffic from the first day on, so they overstate its power."
    if (gap := (experiment.start - own.last_day(own.days)).days - 1) >= 7:
        yield f"The data ends {gap} days before the start. Plan again nearer to it."


def _auto_may_differ(engine: Engine, project: ProjectFile, name: str, last: date) -> Iterator[str]:
    if (snapshot := project.snapshot_for(name)) and last < snapshot - DAY:
        yield f"Auto chooses from the days up to {snapshot - DAY}, so its choice may still change."
    layer, settled = project.experiments[name].layer, {name, *read_all(engine)}
    if layer and any(each.layer == layer for other, each in project.experiments.items() if other not in settled):
        yield f'Auto may choose otherwise if another experiment divides the layer "{layer}" first.'


def _newcomers(configured: Design) -> Iterator[str]:
    found = {metric: each for metric, each in configured.detectable.items() if each.newcomers_share_of_users}
    if found:
        users = max(each.newcomers_share_of_users or 0 for each in found.values())
        totals = (f"{each.newcomers_share_of_total or 0:.0%} of {metric}" for metric, each in found.items())
        yield (
            "The lifts are for members and newcomers together, as the decision is. In the rehearsal newcomers were "
            f"{users:.0%} of the users, with {', '.join(totals)}."
        )


def _unsteady(measured: Measurement) -> Iterator[str]:
    few = [metric for metric, periods in measured.noise.items() if any(one.sources < FEW_SOURCES for one in periods)]
    if few:
        yield (
            f"A few clusters make most of the noise in {', '.join(few)}, so it swings from one period to the next. "
            "The detectable lift allows for a noisy period, and a quiet one will detect a smaller lift."
        )


def _notes(engine: Engine, project: ProjectFile, own: Rehearsal, configured: Design) -> Iterator[str]:
    window = (own.graph_end - own.graph_start).days + 1
    if window < project.graph.window_days:
        yield (
            f"The history leaves the rehearsal's graph {window} of the {project.graph.window_days} days that the "
            "experiment's will have, and so fewer ties and members. Containment and power may be understated."
        )
    if own.days == 1:
        yield "One day of rehearsal cannot show what more days would gain, so every duration has that day's figures."
    gaps = metric_gaps(engine, formulas_of(project), own.start, own.last_day(own.days))
    for metric, formula in formulas_of(project).items():
        if metric in gaps:
            yield f"{metric} is left out. {gaps[metric].reason}"
        elif formula.days_needed > own.days:
            yield f"{metric} needs {formula.days_needed} days and the rehearsal has {own.days}, so it is left out."
        elif configured.detectable[metric].baseline is None and configured.detectable[metric].without_cupac is None:
            yield f"{metric} is zero, constant or too rare in the rehearsal to have a detectable lift."
