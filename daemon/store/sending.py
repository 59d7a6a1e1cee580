"""What the uplink has done: periods that are sent, and lines that InfluxDB has refused."""

from typing import TypedDict

from .blocks import Position
from .checksums import checksum, decoding
from .database import Store
from .periods import Period, read_periods

MAX_REJECTED = 100_000  # kept lines; `resend --from` can make the older ones again


class UplinkCounts(TypedDict):
    backlog: int  # samples not yet sent
    rejected: int


def uplink_counts(store: Store) -> UplinkCounts:
    tails = filter(None, map(store.latest, store.points()))
    return {
        "backlog": sum(tail.count - store.sent(tail.point)[1] for tail in tails),
        "rejected": store.db.execute("SELECT count(*) FROM rejected").fetchone()[0],
    }


def unsent_periods(store: Store, most: int) -> list[Period]:
    return list(read_periods(store, "NOT sent ORDER BY id LIMIT ?", most))


def mark_sent(store: Store, periods: list[Period]) -> None:
    """One that has been corrected meanwhile stays unsent."""
    store.db.executemany(
        "UPDATE periods SET sent = 1 WHERE id = ? AND crc IS ?", [(one.id, one.crc) for one in periods]
    )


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
