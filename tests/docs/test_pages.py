"""The pages agree with the commands, and with each other."""

import re
from importlib import import_module

import pytest
import typer

from spillover_assets.cli.main import COMMANDS
from tests.support.pages import ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(DOCS.rglob("*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def links(page):
    """Each link to a file of the project, as that file and the anchor in it."""
    for link in re.findall(r'(?:\]\(|src=")([^)"\s]+)', prose(page)):
        path, _, anchor = link.partition("#")
        if "://" not in path:
            yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    """The anchors that GitHub gives to the page's headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    broken = [
        f"{page.name}: {target.name}#{anchor}"
        for page in PAGES
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert not broken


def test_every_page_that_the_source_names_exists():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "spillover_assets").rglob("*.py"))
    assert [page for page in re.findall(r"docs/[\w/-]+\.md", source) if not (ROOT / page).exists()] == []


def test_the_index_lists_every_page():
    index = DOCS / "README.md"
    assert set(PAGES) - {target for target, _ in links(index)} == {index}


def options_in(text):
    return set(re.findall(r"(?<=[`\[ ])--?[a-z][a-z-]*", text))


@pytest.mark.parametrize("name", COMMANDS)
def test_the_reference_has_a_command_with_exactly_its_options(name):
    sections = dict(re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", prose(DOCS / "reference/commands.md"), re.MULTILINE))
    app = typer.Typer(add_completion=False)
    app.command()(import_module(f"spillover_assets.cli.{name}").command)
    spellings = (each for option in typer.main.get_command(app).params for each in option.opts + option.secondary_opts)
    real = {spelling for spelling in spellings if spelling.startswith("-")} - {"--project"}  # it is shown as -p
    shared = options_in(sections["File options"]) if "(#file-options)" in sections[name] else set()
    assert real - shared == options_in(sections[name])
