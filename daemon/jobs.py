"""The coarse periodic jobs, on APScheduler. That follows the wall clock, which is why it does not pace the polling."""

import logging
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime

from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.cron import CronTrigger

logging.getLogger("apscheduler").setLevel(logging.ERROR)


class _NoCatchUpTrigger(CronTrigger):
    """A cron trigger that never lists missed runs. After a step of years, that would block the loop for minutes."""

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime | None:
        return super().get_next_fire_time(now if previous_fire_time else None, now)


class JobScheduler:
    """A scheduler for coroutines on the event loop. A job that is late runs once, however late it is."""

    def __init__(self) -> None:
        defaults = {"coalesce": True, "misfire_grace_time": None}
        self._scheduler = AsyncIOScheduler(timezone=UTC, job_defaults=defaults)

    def add(self, job: Callable[[], Awaitable[None]], minute: str, second: int) -> None:
        """Schedule a job at this second of some minutes of every hour. `minute` is written as in cron, in UTC."""
        self._scheduler.add_job(job, _NoCatchUpTrigger(minute=minute, second=second, timezone=UTC))

    def start(self) -> None:
        """Start the scheduler on the running event loop."""
        self._scheduler.start()

    def reschedule(self) -> None:
        """Schedule every job anew from now. After a step back, they would else wait until the clock had caught up."""
        for job in self._scheduler.get_jobs():
            job.reschedule(job.trigger)

    def stop(self) -> None:
        """Stop the scheduler, without waiting for jobs that are running."""
        if self._scheduler.running:
            self._scheduler.shutdown(wait=False)
