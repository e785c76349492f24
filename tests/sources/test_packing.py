"""Compressed files and archives, and the limit on how far they expand."""

import bz2
import gzip
import io
import json
import lzma
import tarfile
import zipfile

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from spillover_assets.errors import SpilloverError
from spillover_assets.sources.formats import json_lines, packing
from spillover_assets.sources.tables import read_table

PLAIN = {"source": "u1", "behavior": "share", "time": "2026-03-01"}
COLUMNS = {name: name for name in PLAIN}


def lines(*objects):
    return "".join(json.dumps(each) + "\n" for each in objects)


def packed(kind, files):
    data = io.BytesIO()
    if kind == "zip":
        with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in files.items():
                archive.writestr(name, content)
        return data.getvalue()
    with tarfile.open(fileobj=data, mode=f"w:{kind}") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return data.getvalue()


@pytest.mark.parametrize("kind", ["zip", "gz", "xz", ""])
def test_every_member_of_an_archive_is_read(read, kind):
    files = {
        "./1/00.json.gz": gzip.compress(lines(PLAIN).encode()),
        "../behavior=like/01.csv": b"source,time\nu2,2026-03-01\nu9,never\n",
        "02_edges.parquet": pd.DataFrame([PLAIN | {"source": "u3"}]).to_parquet(),
        "03.zip": packed("zip", {"a.json": lines(PLAIN | {"source": "u4"}), "b.json": ""}),
        **dict.fromkeys(["__MACOSX/._01.csv", "_SUCCESS", "manifest.json", "README.txt"], b"\0\1\2"),
    }
    found = read(packed(kind, files), columns=COLUMNS)
    assert sorted(found.rows("source", "behavior")) == [
        ("u1", "share"),
        ("u2", "like"),
        ("u3", "share"),
        ("u4", "share"),
    ]
    assert found.rejected[3].startswith('in ../behavior=like/01.csv, the time "never"')


def test_members_chooses_among_an_archives_files(read, write):
    archive = packed("zip", {"users.json": '[{"id": "u1"}]', "general/1.json": lines(PLAIN)})
    assert read(archive, columns=COLUMNS, members="*/*.json").column("source") == ["u1"]
    with pytest.raises(SpilloverError, match=r"no file that matches members.*It has users\.json"):
        read(archive, columns=COLUMNS, members="*.csv")
    with pytest.raises(SpilloverError, match=r"a table is one file, but the archive has users\.json, general/1\.json"):
        read_table(write(archive))


@pytest.mark.parametrize("kind", ["zip", "gz", ""])
def test_an_archive_that_was_cut_short_is_refused(read, kind):
    archive = packed(kind, {f"{n}.json": lines(*[PLAIN | {"n": n * m} for m in range(300)]).encode() for n in range(9)})
    with pytest.raises(SpilloverError, match="damaged or cut short"):
        read(archive[: len(archive) * 2 // 3 + 1], columns=COLUMNS)


@pytest.fixture
def small_limit(monkeypatch):
    monkeypatch.setattr(packing, "FREE_BYTES", 1 << 20)


def workbook(cells, padding=b""):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for place, value in cells.items():
        book.active[place] = value
    book.save(saved)
    with zipfile.ZipFile(saved) as archive:
        return packed("zip", {name: archive.read(name) + padding for name in archive.namelist()})


def parquet(cells):
    pq.write_table(
        pa.table(dict.fromkeys(["source", "target", "behavior", "time"], cells)),
        saved := io.BytesIO(),
        compression="zstd",
    )
    return saved.getvalue()


BOMBS = {
    "gzip": gzip.compress,
    "bzip2": lambda text: bz2.compress(text[: 1 << 16]) * 64,
    "xz": lambda text: lzma.compress(text, preset=0),
    "zstd": lambda text: pa.compress(text, "zstd", asbytes=True),
    "gzip twice": lambda text: gzip.compress(gzip.compress(text)),
    "zip": lambda text: packed("zip", {"a": text}),
    "tar": lambda text: packed("gz", {"a": text}),
    "a member that is passed over": lambda text: packed("gz", {"README": text, "a": b"source\nu1\n"}),
    "many members": lambda text: packed("zip", {str(n): gzip.compress(text[: 1 << 19]) for n in range(20)}),
    "empty members": lambda _: packed("xz", {str(n): b"" for n in range(500)}),
    "zip in zip": lambda text: packed("zip", {"a.zip": packed("zip", {"a": text})}),
    "workbook": lambda text: workbook({"A1": "source"}, padding=text[-(1 << 20) :]),
    "Parquet pages": lambda text: parquet([text.decode()]),
    "Parquet rows": lambda _: parquet(pa.repeat("u1", 1 << 20)),
    "Parquet dictionary": lambda _: parquet(pa.repeat("u" * 10_000, 2000)),
    "workbook with a long row": lambda _: workbook({"A1": "source"}, padding=b"<c/>" * 100_000),
    "workbook with a far cell": lambda _: workbook({"A1": "source", "XFD1048576": 1}),
}


@pytest.mark.parametrize("name", BOMBS)
def test_a_file_that_expands_past_the_limit_is_refused(read, write, small_limit, name):
    path = write(BOMBS[name](b"source,behavior,time\n" + b" " * (4 << 20)))
    for reader in read, lambda path: read_table(path, label="log.csv"):
        with pytest.raises(SpilloverError, match=r"^log\.csv: the file expands past the limit of 1 MiB plus 200 times"):
            reader(path)


def test_a_file_that_is_large_in_proportion_to_its_packed_size_is_read(write, small_limit):
    users = [f"user {number:016}" for number in range(100_000)]
    packed_users = gzip.compress("\n".join(["user_id", *users]).encode(), 1)
    assert read_table(write(packed_users), ["user_id"]).ids("user_id").to_pylist() == users


def test_packing_without_end_is_refused(read):
    content = b"source\n"
    for _ in range(9):
        content = gzip.compress(content)
    with pytest.raises(SpilloverError, match="packed more than 6 times over"):
        read(content)


@pytest.mark.parametrize("indent", [None, 1])
def test_only_one_object_of_a_json_list_has_to_fit_in_memory(read, tiny_blocks, monkeypatch, indent):
    monkeypatch.setattr(json_lines, "MAX_OBJECT_BYTES", 300)
    rows = [PLAIN | {"source": f"u{number}"} for number in range(6)]
    found = read(json.dumps(rows, indent=indent), columns=COLUMNS)
    assert found.rows("source", "line") == [(f"u{n}", 2 + 5 * n if indent else 1) for n in range(6)]
    with pytest.raises(SpilloverError, match="a JSON object does not end within the limit"):
        read(json.dumps({"events": rows * 2}, indent=1), columns=COLUMNS)
