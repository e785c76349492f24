"""The project file that reproduces one experiment."""

from typing import Any

import yaml

from spillover_assets.config.addresses import MASK
from spillover_assets.stages.decision.facts import Facts


def settings_text(facts: Facts) -> str:
    """Returns the YAML of a project file that would make this experiment's results again.

    The defaults are spelled out, since a release may change them. The engine's settings are left out, since they may be
    secret.
    """
    project, experiment = facts.project, facts.experiment
    optional = project.model_dump(mode="json", exclude_defaults=True, include={"synthetic", "users", "quiet_days"})
    calendar = {"timezone": project.timezone, "start": project.start, "end": project.end}
    # An experiment's place in its layer depends on the others in it.
    experiments = {
        name: other.model_dump(exclude_none=True)
        | other.model_dump(mode="json", exclude_none=True, include={"assignments"})
        | {"seed": project.seed(name)}
        for name, other in project.experiments.items()
        if name == facts.name or (experiment.layer and other.layer == experiment.layer)
    }
    if facts.frozen and facts.frozen.snapshot:
        experiments[facts.name]["snapshot"] = facts.frozen.snapshot
        if project.snapshots_from:  # the other experiments may have begun the chain earlier
            calendar["snapshots_from"] = project.chain_start(facts.frozen.snapshot)
    settings: dict[str, Any] = calendar | {
        "sources": [source.model_dump(mode="json", exclude_defaults=True) for source in project.sources],
        **optional,
        **project.model_dump(include={"graph", "clustering", "checks"}),
        "metrics": {
            name: metric.model_dump(exclude_unset=True, exclude_none=True) for name, metric in project.metrics.items()
        },
        "experiments": experiments,
    }
    if "balance" not in project.clustering.model_fields_set and any(
        project.clustering_for(name).is_auto for name in experiments
    ):
        del settings["clustering"]["balance"]  # auto would keep it, and so might choose another design
    text = yaml.dump(settings, Dumper=_Dumper, sort_keys=False, default_flow_style=None, allow_unicode=True, width=100)
    return f"# {MASK} stands for a query or a password, which may be secret. Put yours back.\n" * (MASK in text) + text


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True
