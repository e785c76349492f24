"""Which columns of the users file split a readout. They are read as the experiment froze them."""

from dataclasses import replace

from spillover_assets.errors import SpilloverError, suggestion
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.events.frozen_users import (
    BY_DEFAULT,
    MOST_IF_NAMED,
    as_in_file,
    count_values,
    frozen_users,
)
from spillover_assets.stages.events.users import USERS_AS_FROZEN
from spillover_assets.store.source_files import table_path
from spillover_assets.warehouse.engine import Engine

UNKNOWN = "(unknown)"

ATTRIBUTES = replace(USERS_AS_FROZEN, when=lambda scope: scope.experiment.segments != ())
"""The input of a stage that splits its figures by segment."""


def segment_attributes(engine: Engine, scope: Scope) -> list[str]:
    """The columns that the experiment names, or else all that have between 2 and 12 values."""
    named = scope.experiment.segments
    if not scope.project.users or named == ():
        return []
    frozen = count_values(engine, frozen_users(engine, scope))
    if named is None:
        return sorted(attribute for attribute, count in frozen.items() if count in BY_DEFAULT)
    place = f"spillover.yaml: experiments.{scope.name}.segments"
    attributes = as_in_file(named, frozen)
    for lacking in (each for each in attributes if each not in frozen):
        values = count_values(engine)
        [attribute] = as_in_file([lacking], values)
        if attribute not in values:
            from spillover_assets.sources.tables import read_table

            file = scope.project.users
            columns = read_table(table_path(scope.project, file, "users"), [file.user_column], file.name, file).names
            raise SpilloverError(
                f'{place}: {scope.project.users.name} has no values in a column "{attribute}".'
                f"{suggestion(attribute, set(columns) - {attribute})}"
            )
        raise SpilloverError(
            f'{place}: "{attribute}" has {values[attribute]:,} values, above the limit of {MOST_IF_NAMED}. '
            "Group them in the users file."
        )
    return attributes


def with_segment(engine: Engine, scope: Scope, listed: str, attribute: str, column: str = "segment") -> str:
    """SQL: the rows of `listed`, a relation with `user_id`, each with its segment in `column`."""
    return f"""
        SELECT listed.*, coalesce(attributes.value, {engine.bind(UNKNOWN)}) AS {column}
        FROM {listed} AS listed LEFT JOIN (
            SELECT user_id, value FROM {frozen_users(engine, scope)} AS f WHERE attribute = {engine.bind(attribute)}
        ) AS attributes ON listed.user_id = attributes.user_id
    """
