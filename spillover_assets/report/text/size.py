"""The size of an effect as a reader gets it first: the readout's, or that of a launch where it should be closer."""

from dataclasses import dataclass

from spillover_assets.helpers.words import points
from spillover_assets.inference.corrections import PRIMARY
from spillover_assets.report.text.amounts import change, is_share, levels, measured_in
from spillover_assets.report.text.launch import AT_OTHERS_COST
from spillover_assets.stages.decision.facts import Facts, Launch, Periods, Result
from spillover_assets.stages.decision.findings import invalidated

_LAUNCH = "if everyone had it"


@dataclass(frozen=True)
class Size:
    """One effect in words."""

    label: str
    arm: str
    basis: str
    """"in the test" or "if everyone had it"."""
    effect: str
    """A lift if that has bounds, and else a change in the metric's unit."""
    interval: str
    levels: str
    """Such as "From 4.0 to 5.0 messages a user"."""
    warnings: tuple[str, ...] = ()

    @property
    def is_estimated(self) -> bool:
        return self.basis == _LAUNCH


def size(result: Result, launch: Launch | None = None) -> Size:
    """Words the effect at full rollout if one is given, and else the readout. It must have an interval."""
    row = (launch or result).row
    effect, bounds = change(result, row, test="" if launch else result.prefix)
    ends = (
        (row["baseline"], row["baseline"] + row["effect"]) if launch else (row["control_mean"], row["treatment_mean"])
    )
    low, high = (launch or result).interval or (0, 0)
    before, after = levels(result, *ends, is_clear=low * high > 0)
    if is_share(result):
        said = f"From {before}{'' if launch else ' in control'} to {after} ({points(row['effect'])})"
    else:
        said = f"From {before} to {after}{measured_in(result)}"
    return Size(result.label, row["arm"], _LAUNCH if launch else "in the test", effect, bounds, said)


def leading(facts: Facts, result: Result) -> Launch | None:
    """Returns a primary metric's effect at full rollout if it goes before the readout, and no check has voided it."""
    launch = facts.launches.get(result.key)
    is_eligible = result.row["role"] == PRIMARY and not invalidated(facts.findings)
    return launch if launch and is_eligible and launch.leads(result) else None


def warnings(launch: Launch | None, periods: Periods | None) -> list[str]:
    """Returns the sentences without which a comparison's size would mislead."""
    found = [AT_OTHERS_COST] if launch and launch.row["at_others_cost"] else []
    if periods and periods.trend and (week := periods.latest):
        effect, bounds = change(periods.total, week)
        found.append(f"The effect {periods.trend}: in the test's latest week it was {effect} (likely {bounds}).")
    return found


def warnings_on(facts: Facts, result: Result) -> list[str]:
    return warnings(facts.launches.get(result.key), facts.periods.get(result.key))


def by_weight(facts: Facts, results: list[Result]) -> list[Result]:
    """Puts first the results with harm or a warning, and then the primary metrics that won."""

    def weight(result: Result) -> int:
        if result.verdict == "worse" or result.alarming or warnings_on(facts, result):
            return 0
        return 1 if result.is_win else 2

    return sorted(results, key=weight)
