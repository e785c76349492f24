"""What networkx's write_edgelist saves: two ends and a dict, whose keys are read as columns."""

import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.sources.formats.records import Batch, Records, add_fault, add_undecodable, no_faults

_LINE = re.compile(rb"([^{]+)([ \t,;|])\{('.*)?\}\s*")
_FAULT = "the row is not two ids and a dict (if ids have spaces, write the list with another delimiter)"


def networkx_delimiter(start: bytes) -> str | None:
    """What separates the ends, if the text is such a list."""
    lines = [line for line in start[:65536].split(b"\n")[:-1] if line.strip() and not line.startswith(b"#")]
    found = [match for line in lines[:20] if (match := _LINE.fullmatch(line))]
    if len(found) * 2 <= len(lines[:20]) or not _LINE.fullmatch(lines[0]):
        return None
    ends, delimiter = found[0][1], found[0][2]
    return delimiter.decode() if delimiter == b" " or ends.count(delimiter) == 1 else None


class NetworkxList(Records):
    decimal = "."

    def __init__(self, blocks: Callable[[], Iterator[bytes]], start: bytes, delimiter: str, label: str) -> None:
        keys = [key.decode() for key in re.findall(rb"(?:\{|, )'([^']+)': ", start[:65536])]
        if any(b"'weight': " in block for block in blocks()):
            keys.append("weight")
        self.label, self.names = label, ["source", "target", *dict.fromkeys(keys)]
        end, gap = f"[^{delimiter}]+", f"[{delimiter}]"
        self._blocks, self._row = blocks, rf"^(?P<source>{end}){gap}(?P<target>{end}){gap}\{{.*\}}$"

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        line = 1
        for block in self._blocks():
            rows = pc.ascii_trim_whitespace(pa.array(block.split(b"\n")[:-1], pa.string()))
            ends = pc.extract_regex(rows, self._row)
            is_comment = pc.or_(pc.starts_with(rows, "# "), pc.and_(pc.starts_with(rows, "#"), ends.is_null()))
            kept = np.flatnonzero(pc.and_not(pc.not_equal(rows, ""), is_comment).to_numpy(zero_copy_only=False))
            columns = [
                (pc.struct_field(ends, [index]) if index < 2 else _attribute(rows, self.names[index])).take(kept)
                for index in positions
            ]
            faults = add_fault(no_faults(len(kept)), ends.is_null().take(kept), _FAULT)
            if len(kept):
                yield Batch(columns, kept + line, add_undecodable(faults, columns))
            line += len(rows)


def _attribute(rows: pa.Array, key: str) -> pa.Array:
    """Extracts one attribute, unwrapping forms such as np.float64(0.5). A missing weight is 1, as in networkx."""
    found = pc.extract_regex(rows, rf"(?:\{{|, )'\Q{key}\E': (?:np\.\w+\(|Timestamp\()?(?P<value>'[^']*|[^,)}}]*)")
    return pc.ascii_ltrim(pc.struct_field(found, "value"), "'").fill_null("1" if key == "weight" else "")
