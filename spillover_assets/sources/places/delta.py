"""The live files of a Delta table, and their rows as delta-rs scans them.

delta-rs scans only whole tables. So each data file is scanned as a temporary table that has the real table's protocol
and schema, and that one file.
"""

import json
import re
import uuid
from collections.abc import Iterator
from functools import partial, reduce
from pathlib import Path
from string import ascii_letters, digits
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from spillover_assets.sources.formats.records import identifier
from spillover_assets.sources.places.faults import imported
from spillover_assets.sources.places.lake_table import Choose, LiveFile, Mirror
from spillover_assets.sources.places.store import Entry

_Z85 = digits + ascii_letters + ".-:+=^!/*?&<>()[]{}@%$#"


def delta_files(mirror: Mirror, root: str, choose: Choose) -> list[LiveFile]:
    """Returns the live files of the table in the folder `root` of the mirror's store."""
    library = imported("deltalake", "delta", mirror.store.call.name)
    table = library.DeltaTable(root if mirror.store.protocol == "file" else _copy_log(mirror, root))
    whole = pa.schema(table.schema().to_arrow())
    schema = pa.schema([whole.field(name) for name in choose(whole.names)])
    fields = {field["name"]: field for field in json.loads(table.schema().to_json())["fields"]}
    layout, header, files = json.dumps([fields[name] for name in schema.names], sort_keys=True), _header(table), []
    actions = pa.table(table.get_add_actions())
    for action in actions.drop_columns({"min", "max", "null_count"} & {*actions.column_names}).to_pylist():
        values = {
            fields[name]["metadata"].get("delta.columnMapping.physicalName", name): None if cell is None else str(cell)
            for name, cell in (action.get("partition") or {}).items()
        }
        add = {"size": action["size_bytes"], "partitionValues": values, "deletionVector": action.get("deletion_vector")}
        name = unquote(action["path"])
        scan = partial(
            _scan,
            mirror,
            root,
            name,
            header,
            add | {"stats": json.dumps({"numRecords": action["num_records"]})},
            schema.names,
        )
        files.append(LiveFile(name, add["size"], (layout, add), schema, scan))
    return files


def _copy_log(mirror: Mirror, root: str) -> Path:
    """Copies the latest checkpoint and the commits from it on. Returns the folder that has this `_delta_log`."""
    log = {entry: entry.path.removeprefix(f"{root}/") for entry in mirror.store.find(f"{root}/_delta_log")}
    pointers = [mirror.local(entry, name) for entry, name in log.items() if name == "_delta_log/_last_checkpoint"]
    first = min((json.loads(path.read_bytes())["version"] for path in pointers), default=0)
    for entry, name in log.items():
        version = re.match(r"_delta_log/(\d{20})\.", name)
        if (not version or int(version[1]) >= first) and not {"", ".."} & {*name.split("/")}:
            mirror.local(entry, name)
    mirror.remove_unused()
    return mirror.folder


def _header(table: Any) -> list[dict[str, Any]]:
    """Returns the actions that begin the log of a table with the same protocol, columns and partitions."""
    keys, about = ("minReaderVersion", "minWriterVersion", "writerFeatures", "readerFeatures"), table.metadata()
    metadata = {
        "id": about.id,
        "format": {"provider": "parquet", "options": {}},
        "schemaString": table.schema().to_json(),
        "partitionColumns": about.partition_columns,
        "configuration": about.configuration,
    }
    return [{"protocol": dict(zip(keys, table.protocol(), strict=True))}, {"metaData": metadata}]


def _scan(
    mirror: Mirror, root: str, name: str, header: list[dict[str, Any]], add: dict[str, Any], columns: list[str]
) -> Iterator[pa.RecordBatch]:
    """Yields the live rows of the data file `name`, in their order. `add` is its action in the log, less its path."""
    from deltalake import DeltaTable, QueryBuilder

    def download(name: str, size: int | None, to: Path) -> None:
        path = mirror.store.path_of(name) if re.match(r"\w+:/", name) else f"{root}/{name}"
        mirror.store.download(Entry(path, size), to)

    with TemporaryDirectory(dir=mirror.folder) as scratch:
        add = add | {"path": "data.parquet", "modificationTime": 0, "dataChange": True}
        download(name, add["size"], Path(scratch, add["path"]))
        if (vector := add["deletionVector"]) and vector["storageType"] != "i":  # unless it is inline
            download(_vector_file(vector), None, copy := Path(scratch, "vector.bin").absolute())
            add["deletionVector"] = vector | {"storageType": "p", "pathOrInlineDv": copy.as_uri()}
        Path(scratch, "_delta_log").mkdir()
        Path(scratch, f"_delta_log/{0:020}.json").write_text("\n".join(map(json.dumps, [*header, {"add": add}])))
        query = QueryBuilder({"datafusion.execution.target_partitions": "1"}).register("one", DeltaTable(scratch))
        rows = query.execute(f"SELECT {', '.join(map(identifier, columns))} FROM one")
        yield from pa.RecordBatchReader.from_stream(rows)


def _vector_file(vector: dict[str, Any]) -> str:
    """Returns the path of a deletion vector's file. The log has it whole, or as a folder and a UUID in Z85."""
    text = vector["pathOrInlineDv"]
    if vector["storageType"] == "p":
        return unquote(text)
    words = (reduce(lambda number, digit: number * 85 + _Z85.index(digit), text[at:][:5], 0) for at in range(-20, 0, 5))
    return f"{text[:-20]}/deletion_vector_{uuid.UUID(bytes=b''.join(word.to_bytes(4) for word in words))}.bin".lstrip(
        "/"
    )
