"""A team's own deployment, with two projects merged into it. A test copies this file next to the projects."""

import shutil
from pathlib import Path

import dagster as dg

from spillover_assets import open_project

FOLDER = Path(__file__).parent
social, games = open_project(FOLDER / "social"), open_project(FOLDER / "games")


@dg.asset
def export():
    """Delivers the files that are waiting."""
    shutil.copytree(FOLDER / "waiting", social.folder / "logs", dirs_exist_ok=True)


@dg.asset(deps=[dg.AssetKey(["social", "trial", "readouts"])])
def dashboard(warehouse: dg.ResourceParam[str]):
    return dg.MaterializeResult(metadata={"last_day": str(social.table("readouts").day.max().date()), "to": warehouse})


class TheirStorage(dg.IOManager):
    def handle_output(self, context, obj):
        assert context.asset_key == export.key, f"{context.asset_key} is not the team's to store"

    def load_input(self, context):
        raise AssertionError("Nothing is loaded.")


EXECUTOR = dg.multiprocess_executor.configured({"max_concurrent": 2})
theirs = dg.Definitions(
    assets=[export, dashboard],
    jobs=[dg.define_asset_job("catch_up", [export]), dg.define_asset_job("show", [dashboard])],
    resources={"warehouse": "their own", "io_manager": TheirStorage()},
    executor=EXECUTOR,
)
defs = dg.Definitions.merge(theirs, social.definitions("social", upstream=[export]), games.definitions(prefix="games"))
