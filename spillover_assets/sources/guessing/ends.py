"""Guesses which two columns of an edge list hold the ends of each edge."""

from collections.abc import Sequence

from spillover_assets.errors import SpilloverError
from spillover_assets.sources.cells import spellings
from spillover_assets.sources.formats.records import Records, fold
from spillover_assets.sources.guessing.candidates import Candidate, candidates, is_frame_index, is_row_number
from spillover_assets.sources.vocabulary import WHOLE_NAME, likeness

_LEADING_COLUMNS = 6
_SMALLEST_MATRIX = 4
_CHANCE_OVERLAP = 0.02
_CURE = "Name the two ends with --source and --target."


def end_columns(records: Records, notes: list[str]) -> list[int]:
    """The columns named source and target, or else the first two, unless their names or cells rule them out."""
    names = [fold(name) for name in records.names]
    usable = [index for index, name in enumerate(names) if name != "weight" and not is_frame_index(records, index)]
    if len(usable) < 2:
        if "weight" in names[:2]:
            raise SpilloverError(f"{records.label}: there is one column besides the weight, and an edge needs two.")
        usable = [0, 1]
    if "source" in names and "target" in names:
        named = [names.index("source"), names.index("target")]
        if not set(named) & set(usable[:2]) and _named_pair(records, usable[:2]):
            raise SpilloverError(
                f"{records.label}: the ends could be {_shown(records, usable[:2])}, or source and target. {_CURE}"
            )
        return named

    named = _named_pair(records, usable)
    positions = sorted({*usable[:_LEADING_COLUMNS], *named})
    batch = next(records.batches(positions), None)
    if batch is None or not batch.faults.null_count:
        return usable[:2]
    columns = dict(zip(positions, candidates(records, positions, batch), strict=True))
    if _is_matrix(list(columns.values()), len(names)):
        raise SpilloverError(f"{records.label}: this is an adjacency matrix. Export it with one row for each edge.")
    ends = _by_names(columns, named) or _by_cells(records, columns)
    if set(ends) != set(usable[:2]):
        notes.append(f"{records.label}: {_shown(records, ends)} are taken as the ends. Or give --source and --target.")
    return ends


def _shown(records: Records, positions: Sequence[int]) -> str:
    return " and ".join(records.names[index] or f"column {index + 1}" for index in positions)


def _named_pair(records: Records, among: Sequence[int]) -> list[int]:
    sources, targets = (
        [index for index in among if likeness(records.names[index], role) > WHOLE_NAME] for role in ("source", "target")
    )
    return [sources[0], targets[0]] if sources and targets and sources[0] != targets[0] else []


def _is_matrix(columns: list[Candidate], width: int) -> bool:
    """Whether the table is an adjacency matrix: no more rows than columns, and a diagonal of zeros after any labels."""
    return len(columns[0].text) <= width and any(
        len(square) >= _SMALLEST_MATRIX and all(one.numbers[row : row + 1] == [0] for row, one in enumerate(square))
        for square in (columns, columns[1:])
    )


def _by_names(columns: dict[int, Candidate], named: list[int]) -> list[int]:
    """The pair named like from and to, if it fits better than the first two columns. Such names may mean dates."""
    if not named or any(columns[index].holds_dates for index in named):
        return []
    first, second, *_ = columns
    if {first, second} == set(named):
        return [first, second]
    is_better = columns[named[0]].overlap(columns[named[1]]) > 2 * columns[first].overlap(columns[second])
    others = [columns[index] for index in (first, second) if index not in named]
    return (
        named if (is_better and not columns[first].is_within(columns[second])) or any(map(_is_no_end, others)) else []
    )


def _is_no_end(column: Candidate) -> bool:
    is_key = fold(str(column.key)) in ("id", "edgeid", "index")
    is_other = any(column.likeness(role) > WHOLE_NAME for role in ("behavior", "value", "event_id"))
    return is_key or is_other or _is_time(column)


def _is_time(column: Candidate) -> bool:
    is_named = column.likeness("time") > WHOLE_NAME and len(str(column.key)) > 1  # t is as often the target
    return is_named or column.holds_dates or column.mostly(r"\d\d?:\d\d(:\d\d\S*)?")


def _by_cells(records: Records, columns: dict[int, Candidate]) -> list[int]:
    leading = list(columns)[:2]
    kept = {index: column for index, column in columns.items() if not _is_time(column)}
    if kept and _precedes_ends(list(kept.values())):
        del kept[min(kept)]
    ends, rest = list(kept)[:2], list(kept.values())
    if ends != leading and (len(ends) < 2 or not rest[0].overlap(rest[1])):
        passed = next(index for index in leading if index not in ends)
        cause = (
            f'{_shown(records, [passed])} looks like a time or a row number ("{"".join(columns[passed].cells[:1])}")'
        )
        raise SpilloverError(f"{records.label}: {cause}, not a user. {_CURE}")
    if _has_rival(rest):
        raise SpilloverError(
            f"{records.label}: {_shown(records, ends)} have almost no id in common, and other columns do. {_CURE}"
        )
    return ends


def _could_be_clock(column: Candidate) -> bool:
    return column.is_unix or spellings.compact_pattern(column.cells[:200]) is not None


def _precedes_ends(columns: list[Candidate]) -> bool:
    """Whether the first column is a time or a row number, as in "time user user", and not a sorted column of users."""
    if len(columns) < 3:
        return False
    first, second, third = columns[:3]
    if is_row_number(columns):
        return True
    is_clock = (first.is_rising or _could_be_clock(first)) and not second.is_within(first)
    return is_clock and second.pairs_with(third, max(0.5, 2 * first.overlap(second)))


def _has_rival(columns: list[Candidate]) -> bool:
    """Whether two other columns look more like the ends than the first two, though not surely."""
    if len(columns) < 3 or (overlap := columns[0].overlap(columns[1])) > _CHANCE_OVERLAP:
        return False
    first, second, third = columns[:3]
    if _could_be_clock(first) and second.overlap(third) > 2 * overlap:
        return True
    if _could_be_clock(second) > _could_be_clock(first) or second.is_category:
        return any(one.pairs_with(third) for one in (first, *columns[3:4]))
    return not second.is_within(first) and second.pairs_with(third, 0.1 if first.is_rising else 0.5)
