"""The check that no arm has lost the events of some of its users."""

from spillover_assets.pipeline.checks import Consequence, Outcome
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.checks.weighing import Scales, Weight
from spillover_assets.stages.results.presence import ALARM_LEVEL, possible_losses
from spillover_assets.stages.results.readouts import readouts
from spillover_assets.warehouse.engine import Engine, Row

_SUSPICIOUS = 0.05
"""A gap in users seen is weighed if its own p-value is below this."""


@readouts.check(
    subject="Users seen in each arm",
    failure="Fewer users were seen in one arm than in another",
    risk="Lost events lower every count in that arm, and would pass for an effect of the feature.",
    needs_figures=True,
)
def users_seen(engine: Engine, scope: Scope) -> Outcome:
    """No treated arm has fewer users with events than chance allows, and control does not lack its regulars."""
    rows = engine.read(
        """
        SELECT * FROM presence WHERE experiment = $name AND day = $day AND p_value IS NOT NULL
        ORDER BY p_value, design, arm, last_days, regulars
        """,
        name=scope.name,
        day=scope.day,
    )
    if not rows:
        return Outcome(True, "Too few clusters or users have events to compare the arms.")
    suspects = possible_losses(rows)
    figures = {"smallest_p_value": suspects[0][0] if suspects else 1.0}
    losses = [(p_value, row) for p_value, row in suspects if row["p_value"] < _SUSPICIOUS]
    if not losses:
        return Outcome(True, figures=figures)
    scales = scope.shared(Scales, engine)
    weighed = [(_weight_of(scope, scales, row, p_value < ALARM_LEVEL), row, p_value) for p_value, row in losses]
    weight, row, p_value = max(weighed, key=lambda each: each[0].consequence.rank)
    if weight.consequence is Consequence.UNCHANGED and p_value >= ALARM_LEVEL:
        return Outcome(True, figures=figures)
    cure = "Either events were lost, or the feature changed who is active. Check the logging in each arm."
    return Outcome(False, f"{_shortfall(scope, row)} {weight.reason} {cure}", figures, weight.consequence)


def _lacking_arm(scope: Scope, row: Row) -> str:
    return scope.experiment.control if row["difference"] > 0 else row["arm"]


def _weight_of(scope: Scope, scales: Scales, row: Row, is_clear: bool) -> Weight:
    """Weighs the loss of that share of the arm's users, who are taken to be like the rest.

    A clear gap in a treated arm is at least a reservation. Chance or a good feature can cause any other gap, so that
    counts only if it explains what the experiment found.
    """
    arm, lost = _lacking_arm(scope, row), min(abs(row["difference"]), 0.99)
    changes = [
        total
        | {"numerator": total["numerator"] * lost / (1 - lost)}
        | {"denominator": total["denominator"] * lost / (1 - lost) * bool(formula.denominator)}
        for metric, formula in scope.formulas.items()
        if (total := scales.totals.get((metric, arm))) and row["design"] == scales.design
    ]
    if arm == scope.experiment.control or not is_clear:
        return scales.explains(changes)
    weight = scales.weigh(changes)
    return weight if weight.consequence is Consequence.INVALID else Weight(Consequence.RESERVATION, weight.reason)


def _shortfall(scope: Scope, row: Row) -> str:
    control, treatment = (row[f"{side}_seen"] / row[f"{side}_users"] for side in ("control", "treatment"))
    span = f"in the {row['last_days']} days through" if row["last_days"] else "by"
    return (
        f"Fewer users were seen in {_lacking_arm(scope, row)}: {span} {scope.day}, {treatment:.1%} of the "
        f"{'regular ' * row['regulars']}users in {row['arm']} had an event, and {control:.1%} in "
        f"{scope.experiment.control} (by {row['design']}; given their past activity, a gap of "
        f"{abs(row['difference']):.1%} and p = {row['p_value']:.1g})."
    )
