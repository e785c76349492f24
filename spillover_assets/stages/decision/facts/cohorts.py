"""Each comparison's two parts: its effect on the members, and on the newcomers."""

from collections import defaultdict
from dataclasses import replace
from datetime import date

from spillover_assets.inference.cohorts import MEMBERS, NEWCOMERS, NO_NEWCOMERS
from spillover_assets.inference.corrections import GUARDRAIL, PRIMARY, correct_family
from spillover_assets.inference.looks import FIXED
from spillover_assets.stages.decision.facts.result import Result
from spillover_assets.stages.results.verdicts import judged
from spillover_assets.warehouse.engine import Engine

Parts = dict[tuple[str, str], dict[str, Result]]
"""By metric and arm, the result of each cohort."""


def read_parts(engine: Engine, name: str, day: date | None, results: list[Result]) -> Parts:
    """Returns the parts of those `results` of one design in which newcomers count. Each is judged as its whole is.

    A cohort's primary metrics and guardrails are one family.
    """
    sql = "FROM bookkeeping.headlines WHERE experiment = $name AND day = $day"
    rows = {
        (row["design"], row["metric"], row["arm"], row["cohort"]): row for row in engine.read(sql, name=name, day=day)
    }
    families: dict[tuple[str, bool], list[Result]] = defaultdict(list)
    for result in results:
        theirs = rows.get((result.row["design"], *result.key, NEWCOMERS))
        for cohort in (MEMBERS, NEWCOMERS) if theirs and theirs["status"] != NO_NEWCOMERS else ():
            row = result.row | rows[result.row["design"], *result.key, cohort]
            families[cohort, row["role"] in (PRIMARY, GUARDRAIL)].append(replace(result, row=row))
    parts: Parts = defaultdict(dict)
    for (cohort, _), family in families.items():
        for test in FIXED, family[0].prefix:
            corrected = correct_family([part.row[f"{test}p_value"] for part in family], "holm")
            for part, p_value in zip(family, corrected, strict=True):
                part.row.update(judged(part.row, test, p_value))
                parts[part.key][cohort] = part
    return dict(parts)
