"""Guesses the column of recipients. Names mislead, so the cells must bear the guess out: targets are sources too."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.sources.guessing.candidates import Candidate
from spillover_assets.sources.vocabulary import WHOLE_NAME, likeness, names_recruiters, words

_PLACEHOLDERS = (
    r"(?i)\W*(0+|system|guest|deleted|removed|anonymous|unknown|nobody|none|null|nil|undefined|all|everyone|false"
    r"|blank|empty|missing|n\W?a)?([\W_]?(user|account))?\W*"
)
_FURTHER = r"(?i)b?cc(_?(ids?|recipients|address|email)[\w.]*)?"
_HUB_SHARE = 0.05


def guess_target(
    users: list[Candidate], empty: list[Candidate], source: Candidate, strict: bool, has_group: bool
) -> Candidate | None:
    """Returns the likeliest column of recipients among `users`, or an `empty` one that is named so.

    With `strict`, as in a vendor's export with its many columns, a name counts only if all of it suggests a recipient.
    In a log that `has_group`, a column is not taken for its position alone.
    """
    reach = {column: column.reach(source) for column in users}
    named = [column for column in [*users, *empty * (not strict)] if _likeness(column) > (WHOLE_NAME if strict else 0)]
    sharing = [column for column in users if reach[column] and str(column.key).lower() != "id"]
    likely = [each for each in sharing if not each.is_category and (_likeness(each) or _names_a_user(each))]
    most = max((reach[column] for column in likely), default=0)
    borne_out = [column for column in [*named, *likely] if 2 * reach.get(column, 0) >= most]
    if borne_out:
        return max(borne_out, key=lambda column: (_likeness(column), reach.get(column, 0)))
    if isinstance(source.key, int) and not (strict or has_group):
        return next(iter([column for column in users if not column.is_category] + sharing), None)
    # Small numbers overlap by chance, so beside a plain user_id only a name will do.
    is_lone_user = source.numbers and (strict or re.fullmatch(r"(?i)user.?(id)?", str(source.key)))
    return None if is_lone_user else max(sharing, key=reach.__getitem__, default=None)


def further_targets(target: Candidate, users: list[Candidate], source: Candidate) -> list[Candidate]:
    """The columns that name more recipients: cc and bcc, to_2 beside to_1, or the recipient of another behavior."""
    stem = re.sub(r"\W?\d+\]?$", "", name := str(target.key))
    numbered = rf"|{re.escape(stem)}\W?\d+\]?" * (stem != name and likeness(stem, "target") > WHOLE_NAME)
    further, is_taken = [], target.rows.is_valid()
    for column in sorted(users, key=_likeness, reverse=True):
        if re.fullmatch(_FURTHER + numbered, str(column.key)):
            further += [column] * (column.reach(source) > 0)
        elif _likeness(column) or _names_a_user(column):
            is_apart = not pc.and_(column.rows.is_valid(), is_taken).true_count
            if is_apart and 2 * column.reach(source) > target.reach(source) > 0:
                further, is_taken = [*further, column], pc.or_(is_taken, column.rows.is_valid())
    return [column for column in users if column in further]


def placeholders(target: Candidate, source: Candidate) -> list[str]:
    """The common targets, such as 0, that look like no one's id and never act."""
    acting = set(source.ids.to_pylist())
    return sorted(word for word in common_targets(target, source) if is_placeholder(word) and word not in acting)


def is_placeholder(word: str) -> bool:
    return bool(re.fullmatch(_PLACEHOLDERS, word))


def common_targets(target: Candidate, source: Candidate) -> dict[str, float]:
    """The ids that have a large share of the targets, with that share, the commonest first."""
    ids = target.users(source)
    counts = sorted(pc.value_counts(ids).to_pylist(), key=lambda each: -each["counts"])
    least = max(2, _HUB_SHARE * len(ids))
    return {each["values"]: each["counts"] / len(ids) for each in counts if each["counts"] > least}


def is_parted_by_spaces(target: Candidate, source: Candidate) -> bool:
    """Whether the cells list recipients with only spaces between them."""
    spaced = [cell for cell in target.cells if re.fullmatch(r"[\w.@-]+( [\w.@-]+)+", cell)]
    return bool(spaced) and pc.is_in(pa.array(spaced), target.users(source)).true_count == 0


def _likeness(column: Candidate) -> float:
    return column.own_likeness("target")


def _names_a_user(column: Candidate) -> bool:
    name = str(column.key)
    return names_recruiters(name) or bool(
        {"user", "userid", "author", "owner", "member", "player", "uid"} & {*words(name)}
    )
