"""The Jinja environment of every page, with the functions that templates may call."""

from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from spillover_assets.helpers import words
from spillover_assets.report import wording
from spillover_assets.report.page.scale import tick_label
from spillover_assets.report.text import amounts, launch, metric, size, summary
from spillover_assets.stages.decision import findings
from spillover_assets.stages.decision.facts import interval
from spillover_assets.stages.decision.record import release


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        lstrip_blocks=True,
        optimized=False,  # folding constants takes longer than all the rest of compiling
    )
    environment.globals.update(words=words, wording=wording, checks=findings)
    environment.globals.update(amounts=amounts, metric=metric, sizes=size, summary=summary)
    environment.globals.update(launch=launch, interval=interval, tick_label=tick_label, release=release)
    return environment


def template(name: str) -> Template:
    return _environment().get_template(name)
