"""The coarse jobs, on APScheduler. It follows the wall clock, which is why it does not pace the polling."""

import logging
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime

from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.cron import CronTrigger

logging.getLogger("apscheduler").setLevel(logging.ERROR)


class _FromNow(CronTrigger):
    """Never lists missed runs. After a clock step of years, listing them would block the loop for minutes."""

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime | None:
        return super().get_next_fire_time(previous_fire_time and now, now)


class Jobs:
    def __init__(self) -> None:
        defaults = {"coalesce": True, "misfire_grace_time": None}
        self._scheduler = AsyncIOScheduler(timezone=UTC, job_defaults=defaults)

    def add(self, job: Callable[[], Awaitable[None]], minute: str, second: int) -> None:
        """`minute` is as in cron, in UTC."""
        self._scheduler.add_job(job, _FromNow(minute=minute, second=second, timezone=UTC))

    def start(self) -> None:
        self._scheduler.start()

    def realign(self) -> None:
        """After a step back, the jobs would wait until the clock had caught up."""
        for job in self._scheduler.get_jobs():
            job.reschedule(job.trigger)

    def stop(self) -> None:
        if self._scheduler.running:
            self._scheduler.shutdown(wait=False)
