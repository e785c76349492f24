"""The usual names for each role's column in a log. A name that is listed earlier is stronger evidence."""

import re

NAMES = {
    "source": "source src sender from actor initiator follower rater author caller payer buyer inviter invitedby "
    "sentby sharedby likedby followedby user uid member customer distinctid visitor player account "
    "usera user1 node1 id1 nodea u i",
    "target": "target dst tgt receiver recipient recipients receivers to destination dest followee followed "
    "following ratee rated callee payee seller friend peer other partner counterpart invitee mentions "
    "userb user2 node2 id2 nodeb v j",
    "behavior": "behavior behaviour eventtype eventname action interaction kind type activity event verb relation",
    "time": "time timestamp eventtime datetime ts createdat created occurredat sentat started epoch unixtime when date "
    "snapshot day dt t",
    "value": "value amount duration seconds minutes revenue price quantity weight",
    "event_id": "eventid eventuuid deliveryid dedupeid idempotencykey",
}
WHOLE_NAME = 1.0  # a likeness above this is a match of the whole name, not of one word in it
_OTHER_WORDS = "id node vertex name label cluster arm bucket person head tail start end edge left right"
_FILLERS = {"id", "ids", "user", "node", "name", "account", "uuid", "key", "utc", "at", "ms"}
_HEADER_WORDS = {word for names in (*NAMES.values(), _OTHER_WORDS) for word in names.split() if len(word) > 1}

GROUPS = "room chatroom thread channel conversation chat group team topic discussion forum subreddit guild community"
_THINGS = f"""{GROUPS} post comment message tweet video photo image story article page item product listing document doc
    file song track playlist movie content url repo repository issue ticket question project board"""
_PEOPLE = """user member person author owner creator recipient receiver friend contact invitee referee guest
    seller vendor merchant provider host driver agent customer buyer payee callee followee email phone"""
_DONE_TO_PEOPLE = (
    r"invit|refer|recruit|sign ?up|notif|push|alert|remind|nudge|e ?mail|sms|call|gift|tip\b|donat|pay|paid|transfer"
    r"|purchas|buy|bought|order|sale|sell|sold|trade|book(ed|ing)?\b|hire|friend|welcom|newsletter|broadcast"
)


def words(name: str) -> list[str]:
    """Splits a name into words, so that FromNodeId, from_node_id and "From node ID" give the same three."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def likeness(name: str, role: str) -> float:
    """How strongly a column's name suggests this role: 0 for not at all, 3 at most."""
    known, parts = NAMES[role].split(), words(name)
    whole = "".join(parts)
    spellings = [
        (3, [whole]),
        (2.5, ["".join(part for part in parts if part not in _FILLERS), whole.removesuffix("id")]),
        (1, [part for part in parts if len(part) > 1]),
    ]
    scores = [top - known.index(word) / len(known) for top, found in spellings for word in found if word in known]
    return max(scores, default=0)


def subject(name: str) -> str:
    """Returns the word that says what a column's ids are of: "author" for post_author_id, and "room" for roomids."""
    parts = [part for part in words(name) if part not in _FILLERS - {"user"} and not part.isdigit()]
    return re.sub(r"(?<=....)ids?$|s$", "", parts[-1]) if parts else ""


def names_things(name: str) -> bool:
    return subject(name) in _THINGS.split()


def names_people(name: str) -> bool:
    return subject(name) in _PEOPLE.split()


def names_recruiters(name: str) -> bool:
    return bool(re.search("inviter|referrer|recruiter|(invited|referred|recruited)by", "".join(words(name))))


def is_done_to_people(behavior: str) -> bool:
    """Whether a behavior's name says that it goes one way, to people who may never act, as an invitation does."""
    return bool(re.search(rf"\b({_DONE_TO_PEOPLE})", " ".join(words(behavior))))


def is_header_word(cell: str) -> bool:
    """Whether a cell reads like a column's name, as "source" and "node_1" do and the id "user_482" does not."""
    parts = words(cell)
    if any(part.isdigit() and part not in ("1", "2") for part in parts):
        return False
    return any(part in _HEADER_WORDS or part.removesuffix("id") in _HEADER_WORDS for part in parts)
