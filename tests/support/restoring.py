"""Ways to test backups, and the commands that docs/guides/backup.md gives."""

import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "guides/backup.md"


def documented(word):
    """Returns the lines of the page's first block of shell commands that has this word."""
    blocks = re.findall(r"```sh\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
    return next(block for block in blocks if word in block).splitlines()


def contents(folder):
    """Returns the bytes of the databases, their logs and the reports."""
    return {path.name: path.read_bytes() for path in (*folder.glob("*.duckdb*"), *folder.glob("reports/*"))}


@contextmanager
def notebook_writing(path, sql):
    """Keeps the file open for writing in another process, which has run the SQL."""
    script = "import sys, duckdb; db = duckdb.connect(sys.argv[1]); db.execute(sys.argv[2]); print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", script, path, sql], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        try:
            assert process.stdout.readline()
            yield
        finally:
            process.kill()
