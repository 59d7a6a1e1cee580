"""The screens that end a campaign: its heat and its verdict, the work of finishing, and the downloads."""

from asyncio import Task

from ...analysis.reports import verdict_sentences
from ...config import Window
from ..campaign_handover import archived_files, campaign_results, end_campaign, new_archive_name
from ..meter_readings import reading_warnings, stored_readings
from .reading_screens import campaign_window
from .screen import POLL_S, Screen, Values, job_error
from .visit import SCREENS, Visit, now_ms

_STALE_RESULT_MS = 600_000


class VerdictScreen(Screen):
    """The heat so far and the verdict on the billing meter, while the kit still measures."""

    name = "verdict"

    def view(self) -> Values:
        site, window = self.site, campaign_window(self.visit, self.site)
        if now_ms() - self.visit.changed_ms > _STALE_RESULT_MS:  # the box has measured on meanwhile
            self.visit.go_to(self.name)
        job = self.box.start_job(self.visit.revision, lambda: campaign_results(site, window))
        if not job.done():
            return {"results": None, "poll_s": POLL_S}
        # A campaign can be ended even if it cannot be evaluated.
        error = job_error(job)
        results = [] if error else job.result()
        warnings = {result.point: reading_warnings(stored_readings(site, result.point)) for result in results}
        return {
            "results": results,
            "error": error,
            "warnings": warnings,
            "sentences": verdict_sentences,
            "is_mounted": window == Window(),
        }

    async def on_next(self) -> None:
        job = self.box.find_job(self.visit.revision)
        if job and job.done():  # nothing is finished before its result was shown
            self.visit.archive_name = self.visit.archive_name or new_archive_name(self.site)
            self.visit.language = self.t.language
            self.advance()


class FinishingScreen(Screen):
    """The work of ending the campaign, which goes on without the phone, and after a restart."""

    name = "finishing"
    can_go_back = False

    def job(self) -> Task[int]:
        """Return the work, and start it if need be."""
        site, visit = self.site, self.visit
        name, window, language = visit.archive_name, campaign_window(visit, site), visit.language
        return self.box.start_job(name, lambda: end_campaign(site, name, window, language))

    def can_cancel(self) -> bool:
        """Return whether the work has failed, since only then may the visit be dropped."""
        return job_error(self.job()) is not None

    def view(self) -> Values:
        error = job_error(self.job())
        is_archived = self.visit.archive_name in archived_files(self.site)
        return {"error": error, "is_archived": is_archived} | ({} if error else {"poll_s": POLL_S})

    async def on_poll(self) -> None:
        if (job := self.job()).done() and not job_error(job):
            self.box.has_written = True
            self.visit.unsent_count = job.result()
            self.advance()

    async def on_next(self) -> None:
        """Try again after a failure."""
        if job_error(self.job()):
            self.box.forget_job(self.visit.archive_name)
            self.visit.go_to(self.name)


class FinishedScreen(Screen):
    """The archive and the documents, to download."""

    name = "finished"
    can_go_back = False

    def view(self) -> Values:
        stem = self.visit.archive_name.removesuffix(".zip")
        return {"files": [path for name, path in archived_files(self.site).items() if name.startswith(f"{stem}.")]}

    async def on_next(self) -> None:
        following = Visit(task="start", screen=SCREENS["start"][0], phone=self.visit.phone, point=self.box.point)
        self.box.save_visit(following if self.visit.starts_next else None)
