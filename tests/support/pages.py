"""Follows a page of the docs: runs its commands, applies its YAML, and expects its text in what was last printed."""

import re
import runpy
import shlex
import sys
from pathlib import Path
from unittest.mock import patch

import yaml

ROOT = Path(__file__).parents[2]


def _without_figures(text):
    """The last digits follow the clustering, which a release may improve."""
    return " ".join(re.sub(r"\d+\.\d+%", "%", text).split())


def _merged(settings, edit):
    if not isinstance(settings, dict) or not isinstance(edit, dict):
        return edit
    return settings | {key: _merged(settings.get(key), value) for key, value in edit.items()}


def follow(page, folder, spillover):
    """Yields each spillover command just before it runs. YAML with sources is a whole file, and any other an edit."""
    printed, settings = "", folder / "spillover.yaml"
    for language, block in re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL):
        assert language in ("sh", "yaml", "text")
        if language == "yaml":
            if "sources" not in (edit := yaml.safe_load(block)):
                block = yaml.safe_dump(_merged(yaml.safe_load(settings.read_text("utf-8")), edit), sort_keys=False)
            settings.write_text(block, encoding="utf-8")
        elif language == "text":
            assert _without_figures(block) in _without_figures(printed)
        for program, *arguments in map(shlex.split, block.splitlines() if language == "sh" else []):
            if program == "python":
                with patch.object(sys, "argv", arguments):
                    runpy.run_path(str(ROOT / arguments[0]), run_name="__main__")
            elif program == "rm":
                assert [path.unlink() for path in Path().glob(*arguments)]
            else:
                yield arguments
                outcome = spillover(*arguments)
                assert (program, outcome.code) == ("spillover", 0), outcome.err
                printed = outcome.out
