"""Whether the app served the arms that were assigned, and whether those who triggered are a fair sample of each arm."""

from spillover_assets.errors import first_few
from spillover_assets.helpers.words import percent
from spillover_assets.inference.triggers import ALARM_LEVEL
from spillover_assets.pipeline.checks import Consequence, Outcome
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.triggers.triggers import trigger_of, triggers
from spillover_assets.warehouse.engine import Engine, Row

MOST_CONTRAST_LOST = 0.25
"""Wrong arms that take more of an effect than this make the result invalid."""


def _rows(engine: Engine, scope: Scope, table: str = "triggers", order: str = "design, arm") -> list[Row]:
    return engine.read(
        f"FROM {table} WHERE experiment = $name AND day = $day ORDER BY {order}", name=scope.name, day=scope.day
    )


def _everyone(engine: Engine, scope: Scope) -> list[Row]:
    """Returns the day's rows of `triggers`, with the newcomers added to the members' counts."""
    counts = ("triggered", "served", "served_wrong")
    return [
        row | {name: (row[name] or 0) + (row[f"newcomers_{name}"] or 0) for name in counts}
        for row in _rows(engine, scope)
    ]


@triggers.check(
    subject="Arms served as assigned",
    failure="The app did not serve every user the arm that was assigned",
    risk="Users count in the arm that they were assigned to, so the readouts understate any effect, or reverse it.",
    needs_figures=True,
    applies=lambda scope: bool(trigger_of(scope).arm_property),
)
def served_arm(engine: Engine, scope: Scope) -> Outcome:
    """The arm that each trigger event names is the one that its user was assigned."""
    name, rows = trigger_of(scope).arm_property, _everyone(engine, scope)
    triggered, served, wrong = (sum(row[key] for row in rows) for key in ("triggered", "served", "served_wrong"))
    if not (name and triggered):
        return Outcome(True, "Nobody has triggered yet." if name else "The trigger has no arm_property to compare.")
    unlogged = {row["arm"] for row in rows if row["triggered"]} - {row["arm"] for row in rows if row["served"]}
    if not served:
        return Outcome(
            False, f"No trigger event has a value for {name}, so serving cannot be checked. Log it in every arm."
        )
    pairs = _rows(engine, scope, "wrong_arms", "users DESC, assigned, served")
    share, most = wrong / served, scope.project.checks.max_wrong_arm_share
    found = [
        f"By {scope.day}, {wrong:,} of {served:,} users who triggered ({share:.1%}) were served another arm than theirs"
        + (f", {'within' if share <= most else 'above'} the limit of {percent(most)}." if wrong else ".")
    ]
    if examples := [_example(pair) for pair in pairs if pair["assigned"]]:
        found.append(f"Of those, {first_few(examples, 3)}. Check that the app serves the latest export.")
    if unlogged:
        found.append(f"No trigger event of {first_few(sorted(unlogged))} has a value for {name}. Log it in every arm.")
    elif served < triggered:
        found.append(f"Another {triggered - served:,} have no value for {name}.")
    if outside := [_example(pair) for pair in pairs if not pair["assigned"]]:
        found.append(f"Outside the readouts, {first_few(outside, 3)}.")
    is_void = share > most and _contrast_lost(rows, scope.experiment.control) > MOST_CONTRAST_LOST
    figures = {"wrong_arm_share": share, "wrong_arm_users": wrong}
    return Outcome(share <= most and not unlogged, " ".join(found), figures, Consequence.INVALID if is_void else None)


def _contrast_lost(rows: list[Row], control: str) -> float:
    """The largest share of an effect that wrong arms take from a readout: an arm's share served wrongly plus control's.

    At 1 the arms got the same product, and above it the effect has the wrong sign.
    """
    wrong = {(row["design"], row["arm"]): row["served_wrong"] / row["served"] for row in rows if row["served"]}
    return max(share + (arm != control) * wrong.get((design, control), 0) for (design, arm), share in wrong.items())


def _example(pair: Row) -> str:
    return (
        f'{pair["users"]:,} in {pair["assigned"] or "no arm"} got "{pair["served"][:60]}" (such as "{pair["example"]}")'
    )


def unequal_rates(comparisons: list[Row], control: str) -> dict[str, str]:
    """The arms whose rate has differed from control's in any of these `rate_comparisons`, with the latest figures.

    A gap that later narrows has still shown that the arm changes who triggers.
    """
    found: dict[str, str] = {}
    for row in comparisons:
        if row["corrected"] < ALARM_LEVEL:
            found.setdefault(
                row["arm"],
                f"By {row['day']}, {row['rate']:.1%} of the users in {row['arm']} had triggered, and "
                f"{row['control_rate']:.1%} in {control} (by {row['design']}, "
                f"p = {row['corrected']:.1g}).",
            )
    return found


def rate_comparisons(engine: Engine, scope: Scope) -> list[Row]:
    """Returns each arm's rate of triggering beside control's, for every day so far, the latest first.

    `corrected` is the p-value with its day's Bonferroni correction.
    """
    return engine.read(
        """
        SELECT day, design, arm, triggered / users AS rate,
            max(rate) FILTER (arm = $control) OVER (PARTITION BY day, design) AS control_rate,
            least(1, p_value * count(p_value) OVER (PARTITION BY day)) AS corrected
        FROM triggers WHERE experiment = $name AND day <= $day
        QUALIFY p_value IS NOT NULL ORDER BY day DESC, p_value, design, arm
        """,
        name=scope.name,
        day=scope.day,
        control=scope.experiment.control,
    )


@triggers.check(
    subject="Arms trigger at the same rate",
    failure="The users who triggered cannot be compared between the arms",
    risk="The readouts on them are withheld. Those on everyone still hold.",
    consequence=Consequence.UNCHANGED,
    needs_figures=True,
)
def trigger_rate(engine: Engine, scope: Scope) -> Outcome:
    """Users trigger, and on every day so far as often in each arm as in control, allowing for clusters."""
    rows, trigger = _everyone(engine, scope), trigger_of(scope)
    if not any(row["triggered"] for row in rows):
        event = " or ".join(trigger.behavior) + (f" where {trigger.where}" if trigger.where else "")
        place = f"spillover.yaml: experiments.{scope.name}.trigger"
        return Outcome(False, f"{place}: {event} matches no event of an assigned user by {scope.day}.")
    if not (comparisons := rate_comparisons(engine, scope)):
        return Outcome(True, "Too few buckets have users to compare the arms.")
    problems = list(unequal_rates(comparisons, scope.experiment.control).values())
    smallest = min(row["corrected"] for row in comparisons)
    cure = "Either the feature brings users to the trigger, or the app does not log it alike in every arm."
    return Outcome(not problems, " ".join([*problems, cure]) if problems else "", {"smallest_p_value": smallest})
