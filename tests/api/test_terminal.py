"""Users' text reaches a terminal as text: never as a control character, and never as Rich's markup."""

import os
import pty
import re
import subprocess
import sys

import pandas as pd

from tests.support.pipeline import day, write_settings

HOSTILE, SHOWN = "[bold]\x1b[2J\r\x9b\u202e[/x]", r"[bold]\x1b[2J\r\x9b\u202e[/x]"
CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202e]")


def test_a_table_its_title_and_an_error_show_escapes(tmp_path, spillover):
    users = pd.DataFrame({"id": range(8), "arm": ["old", f"{HOSTILE}\nship"] * 4, "y": [1, 3, 2, 4, 4, 6, 5, 7]})
    users.to_parquet(tmp_path / "users.parquet")
    asked = "analyze", tmp_path / "users.parquet", "--user", "id", "--arm", "arm", "--metric", "y", "--control"
    for control in "old", f"{HOSTILE}\nship", "neither":
        outcome = spillover(*asked, control)
        assert rf"{SHOWN}\nship" in outcome.out + outcome.err and not CONTROL.search(outcome.out + outcome.err)


def test_a_files_name_is_escaped_in_a_plain_line(tmp_path, spillover):
    (tmp_path / "logs").mkdir()
    (tmp_path / "logs" / "a\x1b[2J\n.csv").write_text(f"source,target,behavior,time\na,b,share,{day(1)} 10:00\n")
    write_settings(tmp_path)
    outcome = spillover("status", "-p", tmp_path)
    assert r"a\x1b[2J\n.csv" in outcome.out and not CONTROL.search(outcome.out + outcome.err)


def test_a_spinner_on_a_terminal_escapes_its_text_and_what_is_printed_above_it():
    script = (
        "from spillover_assets.cli.output import escaped, progress\n"
        f"with escaped(), progress('') as update: update({HOSTILE!r}); print({HOSTILE!r}, flush=True)"
    )
    reader, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    subprocess.run([sys.executable, "-c", script], stdout=terminal, stderr=terminal, env=environment, check=True)
    printed = os.read(reader, 65_536).decode()
    os.close(reader), os.close(terminal)
    assert printed.count(SHOWN) >= 2 and "\x1b[2J" not in printed and r"\x1b[?25" not in printed


def test_the_relay_of_the_ui_escapes_what_its_processes_print():
    script = f"from spillover_assets.cli.relay import print_through_relay as relay; relay(); print({HOSTILE!r})"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == f"{SHOWN}\n"
