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

from spillover_assets.helpers.files import replacing
from spillover_assets.sources.formats.records import identifier
from spillover_assets.sources.places.faults import imported
from spillover_assets.sources.places.lake_table import Choose, LiveFile
from spillover_assets.sources.places.store import Entry, Store

_Z85 = digits + ascii_letters + ".-:+=^!/*?&<>()[]{}@%$#"


def delta_files(store: Store, root: str, choose: Choose, room: Path) -> list[LiveFile]:
    """Returns the live files of the table in the folder `root`. A remote table's log is copied to `room`."""
    library = imported("deltalake", "delta", store.call.name)
    table = library.DeltaTable(root if store.protocol == "file" else _copy_log(store, root, room))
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
        stats = {"stats": json.dumps({"numRecords": action["num_records"]})}
        scan = partial(_scan, store, root, name, header, add | stats, schema.names)
        files.append(LiveFile(name, add["size"], (layout, add), schema, scan))
    return files


def _copy_log(store: Store, root: str, room: Path) -> Path:
    """Keeps the log from its latest checkpoint on in `room`, where delta-rs needs no keys of its own to read it."""
    log = {room / entry.path.removeprefix(f"{root}/").lstrip("/"): entry for entry in store.find(f"{root}/_delta_log")}
    pointer = log.get(room / "_delta_log/_last_checkpoint")
    first = json.loads(store.system.cat_file(pointer.path))["version"] if pointer else 0
    old = {copy for copy in log if copy.name[:20].isdigit() and int(copy.name[:20]) < first}
    wanted = {copy for copy in log.keys() - old if ".." not in copy.relative_to(room).parts}
    for copy in {each for each in room.rglob("*") if each.is_file()}:
        if copy not in wanted or (copy.stat().st_size, copy.stat().st_mtime_ns) != (log[copy].size, log[copy].written):
            copy.unlink()
    for copy in (each for each in wanted if not each.exists()):
        with replacing(copy) as draft:
            store.download(log[copy], draft)
    return room


def _header(table: Any) -> list[dict[str, Any]]:
    """Returns the actions that begin the log of a table that is read by the same rules, with the same columns."""
    about, (reader, _, _, features) = table.metadata(), table.protocol()
    # The scan casts each file to the table's types, which is all that type widening asks, yet it refuses that feature.
    features = [each for each in features or () if not each.startswith("typeWidening")]
    features += ["columnMapping"] * (reader == 2)
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": features, "writerFeatures": features}
    metadata = {
        "id": about.id,
        "format": {"provider": "parquet", "options": {}},
        "schemaString": table.schema().to_json(),
        "partitionColumns": about.partition_columns,
        "configuration": {key: text for key, text in about.configuration.items() if "columnMapping" in key},
    }
    return [{"protocol": protocol}, {"metaData": metadata}]


def _scan(
    store: Store,
    root: str,
    name: str,
    header: list[dict[str, Any]],
    add: dict[str, Any],
    columns: list[str],
    room: Path,
) -> Iterator[pa.RecordBatch]:
    """Yields the live rows of the data file `name`, in their order. `add` is its action in the log, less its path."""
    from deltalake import DeltaTable, QueryBuilder

    def download(name: str, size: int | None, to: Path) -> None:
        path = store.path_of(name) if re.match(r"\w+:/", name) else f"{root}/{name}"
        store.download(Entry(path, size), to)

    with TemporaryDirectory(dir=room) as scratch:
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
    name = uuid.UUID(bytes=b"".join(word.to_bytes(4) for word in words))
    return f"{text[:-20]}/deletion_vector_{name}.bin".lstrip("/")
