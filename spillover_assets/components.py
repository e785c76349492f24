"""A project as a component, for a deployment that `dg` manages."""

from dataclasses import dataclass, field

import dagster as dg

from spillover_assets.api.project import open_project


@dataclass
class SpilloverProject(dg.Component, dg.Resolvable):
    """The assets, job, schedule and sensor of one spillover-assets project."""

    path: str
    """The folder that holds spillover.yaml, relative to the folder of this defs.yaml."""
    prefix: str = ""
    """Goes before every asset key and name."""
    upstream: list[dg.ResolvedAssetKey] = field(default_factory=list)
    """The assets that write the project's source files."""

    def build_defs(self, context: dg.ComponentLoadContext) -> dg.Definitions:
        return open_project(context.path / self.path).definitions(self.prefix, self.upstream)
