"""The members and newcomers whom an A/A test deals into arms: the experiment's own, or those of a rehearsal."""

import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.config.project import DAY
from spillover_assets.inference.cohorts import EVERYONE
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.analysis_plan import deciding_cohort
from spillover_assets.stages.assignments.frozen import Frozen, enrolled, members
from spillover_assets.stages.assignments.population import population_of
from spillover_assets.stages.newcomers.enrolment import with_places
from spillover_assets.stages.newcomers.newcomers import ARRIVALS, RECRUITS, stored
from spillover_assets.store.counting import counts_of
from spillover_assets.studies.arrivals import NOBODY, may_arrive, rehearsed_arrivals
from spillover_assets.warehouse.engine import Engine

_JOINED = "user_id, cluster_id, cluster_of_user, design, since"


class People:
    """The people of the scope's days, which are the experiment's own or come before its start."""

    def __init__(self, engine: Engine, scope: Scope, frozen: Frozen) -> None:
        self._engine, self._scope, self._scratch = engine, scope, list[str]()
        self._members = f"(SELECT user_id, design, unit, entry AS since FROM {members(engine, scope.name)} AS m)"
        self._population = f"({population_of(engine, scope.name)})"
        self._since = "since"
        if scope.days[0] < scope.experiment.start:
            joined = self._rehearsed(frozen)
        else:
            joined = f"""
                SELECT {_JOINED}, day FROM {enrolled(engine, scope.name)} AS e
                JOIN {stored(engine, scope, ARRIVALS)} AS a USING (user_id)
            """
            columns = "user_id, recruiter, top_recruiter, day AS recruited"
            self.recruits = engine.query(f"SELECT {columns} FROM {stored(engine, scope, RECRUITS)} AS r")
        decide = deciding_cohort(engine, scope) == EVERYONE
        self._joined = f"(SELECT * FROM ({joined}) AS j WHERE {decide})"
        self.credited = self.recruits if decide else NOBODY.recruits
        """The recruits whom the decision credits to the units above them."""

    def members(self, design: str) -> str:
        """SQL: the `user_id`, `unit` and `entry` of a design's members."""
        chosen = f"design = {self._engine.bind(design)}"
        return f"SELECT user_id, unit, {self._since} AS entry FROM {self._members} AS m WHERE {chosen}"

    def entrants(self, design: str) -> pa.Table:
        """Returns the `user_id` and `entry` of a design's newcomers."""
        sql = f"SELECT user_id, greatest({self._since}, day) AS entry FROM {self._joined} AS j WHERE design = $design"
        return self._engine.query(sql, design=design)

    def placed(self, design: str) -> str:
        """SQL for the relation that `NewcomerOutcomes.among` takes."""
        by_cluster = design == "cluster"
        since = f"CASE WHEN design = {self._engine.bind(design)} THEN {self._since} END"
        unit = "coalesce(cluster_id, concat('u', md5(cluster_of_user)))" if by_cluster else "user_id"
        return f"""(
            SELECT user_id, unit, true AS with_members, {since} AS since
            FROM {self._population} AS p LEFT JOIN {self._members} AS m USING (user_id)
            UNION ALL SELECT user_id, {unit}, {by_cluster} AND cluster_id IS NOT NULL, {since}
            FROM {self._joined} AS j WHERE coalesce(cluster_id, cluster_of_user) IS NOT NULL
        )"""

    def close(self) -> None:
        self._engine.drop(*self._scratch)

    def _rehearsed(self, frozen: Frozen) -> str:
        """Takes those who arrived in the scope's days out of the members, and returns SQL for the newcomers' rows."""
        engine, scope, project, first = self._engine, self._scope, self._scope.project, self._scope.days[0]
        arrivals, listed = NOBODY, enrolled(engine, scope.name)
        # Only an imported file names its late entrants in advance.
        joined = f"SELECT {_JOINED}, {engine.bind(first)} AS day FROM {listed} AS e WHERE {not frozen.layout}"
        if first > project.start and may_arrive(engine, scope):
            seen = counts_of(engine, max(project.window(first)[0], project.start), first - DAY).first_seen()
            arrivals = rehearsed_arrivals(engine, project, scope.name, seen, first, scope.day)
            engine.drop(seen)
        self.recruits, self._since = arrivals.recruits, self._moved(joined)
        if len(arrivals.people):
            self._scratch.append(arrived := engine.upload(arrivals.people))
            self._members, self._population = (
                f"(SELECT * FROM {each} AS m ANTI JOIN {arrived} AS a USING (user_id))"
                for each in (self._members, self._population)
            )
        if frozen.layout and pc.count(arrivals.people["anchor"]).as_py():
            admitted = engine.query(f"""
                SELECT a.user_id, day, cluster_id, CASE WHEN cluster_id IS NULL THEN anchor END AS cluster_of_user
                FROM {arrived} AS a LEFT JOIN {self._population} AS p ON anchor = p.user_id WHERE anchor IS NOT NULL
            """)
            self._scratch.append(engine.upload(with_places(scope, frozen.layout, admitted)))
            joined = f"SELECT {_JOINED}, day FROM {self._scratch[-1]}"
        return joined

    def _moved(self, joined: str) -> str:
        """SQL: the day `since`, moved to the scope's days. A longer schedule of entries is squeezed to fit them."""
        engine, experiment, first = self._engine, self._scope.experiment, self._scope.days[0]
        sql = f"SELECT since FROM {self._members} AS m UNION SELECT since FROM ({joined}) AS j"
        entries = engine.query(sql)["since"].to_pylist()
        planned = (max([*entries, experiment.end or experiment.start]) - experiment.start).days + 1
        days = min(len(self._scope.days), planned)
        moved = {
            entry: first + (entry - experiment.start).days * days // planned * DAY
            for entry in sorted({*entries, *(wave.date for wave in experiment.waves)})
        }
        cases = " ".join(f"WHEN {engine.bind(entry)} THEN {engine.bind(day)}" for entry, day in moved.items())
        return f"CASE since {cases} END"
