"""The last screens of an arrival: the list of changes, the write, and the wait for the first valid sample."""

import asyncio
import hashlib
import shlex

from ...common.toml_files import read_toml_text
from ...config.daemon_requests import is_standing_by
from ...config.site_text import save_site_text
from ...storage.accounting import read_status
from ...ui import phrase
from ..calibration_update import correct_campaign
from ..campaign_handover import has_campaign
from ..meter_readings import stored_readings
from .calibration_screens import u95_values
from .file_changes import SiteKeys, key_changes
from .form import FormErrors
from .point_screens import clock_error_s
from .screen import POLL_S, FormScreen, Screen, Values, job_error
from .visit import SiteWrite, now_ms

_CORRECTION_REASON = "the settings were changed with the guide"


def _sha256(*texts: str | None) -> str:
    return hashlib.sha256(repr(texts).encode()).hexdigest()


class ReviewScreen(FormScreen):
    """What will change. Only the very file that was shown here is written."""

    name = "review"
    more_fields = ("corrects_campaign",)

    def view(self) -> Values:
        form, visit = self.form, self.visit
        text, site, point = form.build(self.name)
        visit.reviewed_sha256 = _sha256(form.draft.old_text, text)
        old_point = form.draft.initial_answers.point if form.old_site and visit.task != "add" else None
        old = SiteKeys(form.draft.old_text, form.old_site, old_point) if form.old_site and form.draft.old_text else None
        new = SiteKeys(text, site, point)
        return (
            super().view()
            | u95_values(site, point, visit)
            | {
                "changes": key_changes(old, new, old_point, point),
                "has_new_token": bool(site.influx and form.influx_token()),
                "not_editable": new.not_editable(),
                "other_points": len(site.points) - 1 if visit.task == "start" else 0,
                "can_correct": visit.task == "change" and has_campaign(site),
                "clock_error_s": clock_error_s(self.request.now_ms),
            }
        )

    def is_written(self) -> bool:
        """Return whether the file is written already, as after a kill just before the next screen."""
        path, write = self.box.site_path, self.visit.write
        return bool(write and path.exists() and write.sha256 == _sha256(read_toml_text(path)[0]))

    async def on_next(self) -> None:
        form, visit = self.form, self.visit
        text, site, point = form.build(self.name)
        if visit.reviewed_sha256 != _sha256(form.draft.old_text, text):
            raise FormErrors({"": phrase("wrong changed meanwhile")})
        if visit.task == "start" and has_campaign(site):
            raise FormErrors({"": phrase("wrong campaign running")})
        await self.box.bus.release()
        visit.write = SiteWrite(
            sha256=_sha256(text),
            point=point,
            needs_reading=form.texts["billing"] == "eye" and not stored_readings(site, point),
            corrects_campaign=bool(form.texts.get("corrects_campaign")),
        )
        if site.influx and (token := form.influx_token()):
            self.box.write_influx_token(token)
        self.box.save_visit(visit)
        # A daemon that stands by begins as soon as it sees a new name, so this must be known beforehand.
        had_daemon = is_standing_by(site.state_dir)
        save_site_text(self.box.site_path, text, form.draft.old_text)
        await self.complete_write(had_daemon)

    async def complete_write(self, had_daemon: bool = False) -> None:
        """Put the written file in force, and move on."""
        visit, write = self.visit, self.visit.write
        assert write
        self.box.has_written = True
        write.daemon = await asyncio.to_thread(self.box.put_in_force, self.site, had_daemon)
        is_new = visit.task != "change"
        write.samples_before = 0 if is_new else read_status(self.site)["points"][write.point]["samples"]
        visit.answers, visit.calibrations = {}, []
        visit.go_to("first_reading" if write.needs_reading else DoneScreen.name)


class DoneScreen(Screen):
    """The wait until the daemon has stored a valid sample by the new file."""

    name = "done"
    can_go_back = False

    def view(self) -> Values:
        site, write = self.site, self.visit.write
        assert write
        status = read_status(site)
        point = status["points"][write.point]
        has_new_sample = point["samples"] > write.samples_before and not (point["is_old"] or point["changed_settings"])
        is_measuring = has_new_sample and write.daemon != "not reloaded"
        correction = None
        if is_measuring and write.corrects_campaign:
            correction = self.box.start_job(
                write.sha256 + str(write.samples_before),
                lambda: correct_campaign(site, write.point, _CORRECTION_REASON, now_ms()),
            )
        has_no_daemon = write.daemon == "none" and not status["running"]
        is_complete = has_no_daemon or (is_measuring and (correction is None or correction.done()))
        return {
            "site": site,
            "point": point,
            "customer": site.customer.for_point(write.point).name,
            "is_measuring": is_measuring,
            "daemon": write.daemon,
            "run_command": has_no_daemon and shlex.join(["heatclamp", "run", "-c", str(site.path.absolute())]),
            "correction": correction,
            "correction_error": correction and job_error(correction),
            "details": list(status["alarms"].values()),
        } | ({"is_complete": True} if is_complete else {"poll_s": POLL_S})

    async def on_next(self) -> None:
        self.box.save_visit(None)
