"""Prints, as JSON, the public names of whichever release is on the path, for the project in the given folder."""

import inspect
import json
import sys
from importlib import import_module

import typer

import spillover_assets
from spillover_assets.cli.main import COMMANDS
from spillover_assets.config.base import Section
from spillover_assets.definitions import defs


def flags(name):
    app = typer.Typer(add_completion=False)
    app.command()(import_module(f"spillover_assets.cli.{name}").command)
    for parameter in typer.main.get_command(app).params:
        for spelling in parameter.opts + parameter.secondary_opts:
            yield f"spillover {name} {spelling}={parameter.default}"


def keys(section):
    """Each key of the project file, by the section of the file's first release in which it stands."""
    for model in section.__subclasses__():
        base = next(each for each in model.__mro__ if Section in each.__bases__)
        yield from (f"key {base.__name__.replace('ProjectFile', 'Project')}.{key}" for key in model.model_fields)
        yield from keys(model)


def arguments(name):
    parameters = inspect.signature(getattr(spillover_assets, name)).parameters.values()
    return (f"{name} {place} {each.kind} {each.name}={each.default}" for place, each in enumerate(parameters))


graph = defs.resolve_asset_graph()
names = [
    *(flag for name in COMMANDS for flag in flags(name)),
    *keys(Section),
    *(f"import {name}" for name in spillover_assets.__all__),
    *arguments("cluster"),
    *arguments("analyze"),
    *(f"asset {node.key.to_user_string()} in {node.group_name}" for node in graph.asset_nodes),
    *(f"check {key.to_user_string()}" for key in graph.asset_check_keys),
    *(f"job {job.name}" for job in defs.resolve_all_job_defs()),
    *(f"schedule {schedule.name} of {schedule.job_name}" for schedule in defs.schedules),
]
json.dump(names, sys.stdout)
