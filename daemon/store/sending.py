"""What the uplink has done: periods that are sent, and lines that InfluxDB has refused."""

from typing import TypedDict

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
    store.db.executemany("UPDATE periods SET sent = 1 WHERE id = ?", [(one.id,) for one in periods])


def keep_rejected(store: Store, rejected: list[tuple[str, str]]) -> None:
    """Each line comes with the reason."""
    if rejected:
        store.db.executemany("INSERT INTO rejected (line, reason) VALUES (?, ?)", rejected)
        store.db.execute("DELETE FROM rejected WHERE id <= last_insert_rowid() - ?", (MAX_REJECTED,))


def rejected_lines(store: Store, after_id: int, most: int) -> dict[int, str]:
    query = "SELECT id, line FROM rejected WHERE id > ? ORDER BY id LIMIT ?"
    return dict(store.db.execute(query, (after_id, most)).fetchall())


def forget_rejected(store: Store, ids: list[int]) -> None:
    store.db.executemany("DELETE FROM rejected WHERE id = ?", [(one,) for one in ids])
