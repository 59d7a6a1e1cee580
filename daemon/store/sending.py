"""What the uplink has done: periods that are sent or held back, and lines that InfluxDB has refused."""

from typing import NamedTuple, TypedDict

from .blocks import Position
from .checksums import checksum, decoding
from .database import Store
from .periods import Period, Sending, read_periods

MAX_REJECTED = 100_000  # kept lines; `resend --from` can make the older ones again


class UplinkCounts(TypedDict):
    backlog: int  # samples not yet sent
    rejected: int
    held: int  # hours and days


class Held(NamedTuple):
    """The periods that are held back. It is kept as a note, since counting them would read every period."""

    periods: int = 0
    found: str = ""  # one of their conflicts, in words
    gravity: int = 0  # of its cause


class NewName(NamedTuple):
    """Periods that were recorded under a twin's name, and go out under one of their own."""

    old: str
    new: str
    first_end_ms: int
    last_start_ms: int


def uplink_counts(store: Store) -> UplinkCounts:
    tails = filter(None, map(store.latest, store.points()))
    return {
        "backlog": sum(tail.count - store.sent(tail.point)[1] for tail in tails),
        "rejected": store.db.execute("SELECT count(*) FROM rejected").fetchone()[0],
        "held": held(store).periods,
    }


def unsent_periods(store: Store, most: int) -> list[Period]:
    return list(read_periods(store, "NOT sent ORDER BY id LIMIT ?", most))


def periods_that_are(store: Store, *states: Sending) -> list[Period]:
    """It reads through all periods, so it is for commands."""
    return list(
        read_periods(store, f"sent IN ({', '.join('?' * len(states))}) ORDER BY end_ms, start_ms DESC", *states)
    )


def set_sending(store: Store, periods: list[Period], sending: Sending) -> None:
    """One that has been corrected meanwhile stays as it is. Call within a transaction."""
    summary = held(store)
    count = summary.periods
    for one in periods:
        row = store.db.execute("SELECT sent FROM periods WHERE id = ? AND crc IS ?", (one.id, one.crc)).fetchone()
        if row is None or (sending is Sending.HELD and row[0] != one.sending):  # a person has settled it meanwhile
            continue
        store.db.execute("UPDATE periods SET sent = ? WHERE id = ?", (sending, one.id))
        if row[0] == Sending.HELD:
            count -= 1
        if sending is Sending.HELD:
            count += 1
    if count != summary.periods:
        set_held(store, summary._replace(periods=count) if count > 0 else Held())


def held(store: Store) -> Held:
    with decoding("a note"):
        return Held(*store.note("held", ()))


def set_held(store: Store, summary: Held) -> None:
    store.set_note("held", summary)


def new_names(store: Store) -> list[NewName]:
    with decoding("a note"):
        return [NewName(*one) for one in store.note("new names", ())]


def add_new_name(store: Store, name: NewName) -> None:
    store.set_note("new names", [*new_names(store), name])


def sent_ahead(store: Store, point: str) -> Position:
    """The last live sample that has overtaken a backlog."""
    return Position(*store.note(f"ahead {point}", ()))


def set_sent_ahead(store: Store, point: str, position: Position) -> None:
    store.set_note(f"ahead {point}", position)


def keep_rejected(store: Store, rejected: list[tuple[str, str]]) -> None:
    """Each line comes with the reason."""
    if rejected:
        rows = [(line, reason, checksum(line)) for line, reason in rejected]
        store.db.executemany("INSERT INTO rejected VALUES (NULL, ?, ?, ?)", rows)
        store.db.execute("DELETE FROM rejected WHERE id <= last_insert_rowid() - ?", (MAX_REJECTED,))


def rejected_lines(store: Store, after_id: int, most: int) -> dict[int, str]:
    query = "SELECT id, line, crc FROM rejected WHERE id > ? ORDER BY id LIMIT ?"
    with decoding("a rejected line"):
        rows = store.db.execute(query, (after_id, most)).fetchall()
        if any(crc not in (None, checksum(line)) for _, line, crc in rows):
            raise ValueError
    return {id_: line for id_, line, _ in rows}


def forget_rejected(store: Store, ids: list[int]) -> None:
    store.db.executemany("DELETE FROM rejected WHERE id = ?", [(one,) for one in ids])
