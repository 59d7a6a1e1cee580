"""The last screens of an arrival: the list of changes, the write, and the wait for the first valid sample."""

import asyncio
import hashlib
import shlex
from asyncio import Task
from collections.abc import Iterator
from typing import Literal, NamedTuple

from ...common.toml_files import read_toml_text
from ...config import Site, Window, load_site
from ...config.alarm_kinds import DEVICE, INFLUX
from ...config.daemon_requests import is_standing_by
from ...config.site_text import save_site_text
from ...storage.accounting import SiteStatus, read_status
from ...storage.store import read_store
from ...ui import phrase
from ..calibration_update import correct_campaign
from ..campaign_handover import has_campaign
from ..meter_readings import valid_readings
from .box import Box
from .calibration_screens import u95_values
from .file_changes import SiteKeys, key_changes
from .form import FormErrors
from .point_screens import clock_error_s
from .screen import POLL_S, FormScreen, Screen, Values, job_error
from .visit import SiteWrite, Visit, now_ms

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
                "points_affected": _points_affected(form.old_site, site, point) if visit.task != "start" else [],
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
        points = list(site.points) if visit.task == "start" else [point]
        unread = [name for name in points if not (site.points[name].reference or valid_readings(site, name))]
        visit.write = SiteWrite(
            sha256=_sha256(text),
            points=points,
            points_to_read=[] if form.texts["billing"] == "none" else unread,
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
        write.samples_before = 0 if is_new else read_status(self.site)["points"][write.points[0]]["samples"]
        visit.answers, visit.calibrations = {}, []
        visit.go_to("first_reading" if write.points_to_read else DoneScreen.name)
        correction_job(self.box, visit)


def _points_affected(old: Site | None, new: Site, point: str) -> list[str]:
    """Return the other points that get other settings too, since they share a device or a bus."""

    def access(site: Site, name: str) -> list[object]:
        devices = [site.devices[device] for device in site.points[name].profiles]
        return [(device, site.buses[device.bus]) for device in devices]

    others = (name for name in new.points if old and name != point and name in old.points)
    return [name for name in others if old and access(old, name) != access(new, name)]


def correction_job(box: Box, visit: Visit) -> Task[None] | None:
    """Return the correction of the time before a written change, if one was asked for. Start it if need be."""
    write = visit.write
    if not (write and write.corrects_campaign and visit.screen != ReviewScreen.name):
        return None

    def correct() -> None:
        correct_campaign(load_site(box.site_path), write.points[0], _CORRECTION_REASON, now_ms())

    return box.start_job((write.sha256, write.samples_before), correct)


class _Expectation(NamedTuple):
    """Something that must work before the fitter leaves."""

    kind: Literal["point", "billing meter", "influx"]
    name: str  # of the point
    state: Literal["good", "waiting", "bad"]


class DoneScreen(Screen):
    """The wait until the daemon has stored valid samples by the new file, read a wired meter, and reached InfluxDB."""

    name = "done"
    can_go_back = False

    def _expectations(self, status: SiteStatus, write: SiteWrite) -> Iterator[_Expectation]:
        site, alarms = self.site, status["alarms"]
        for name in write.points:
            point = status["points"][name]
            is_new = point["samples"] > write.samples_before and not (point["is_old"] or point["changed_settings"])
            yield _Expectation("point", name, "good" if is_new and write.daemon != "not reloaded" else "waiting")
            if is_new and (reference := site.points[name].reference):
                with read_store(site.state_dir) as store:
                    state = "good" if store.references.raw_readings(name, *Window()) else "waiting"
                yield _Expectation("billing meter", name, "bad" if DEVICE.key(reference[0]) in alarms else state)
        if site.influx:
            state = "waiting" if status["backlog"] else "good"
            yield _Expectation("influx", "", "bad" if INFLUX.key() in alarms else state)

    def view(self) -> Values:
        site, write = self.site, self.visit.write
        assert write
        status, correction = read_status(site), correction_job(self.box, self.visit)
        expectations = list(self._expectations(status, write))
        is_measuring = all(each.state == "good" for each in expectations if each.kind == "point")
        is_settled = all(each.state != "waiting" for each in expectations)
        has_flags = any(status["points"][name]["flags"] for name in write.points)
        has_no_daemon = write.daemon == "none" and not status["running"]
        is_correcting = bool(correction and not correction.done())
        return {
            "site": site,
            "points": status["points"],
            "expectations": [each for each in expectations if is_measuring or each.kind == "point"],
            "is_done": is_settled,
            "is_flawless": not has_flags and all(each.state == "good" for each in expectations),
            "daemon": write.daemon,
            "run_command": has_no_daemon and shlex.join(["heatclamp", "run", "-c", str(site.path.absolute())]),
            "correction": correction,
            "is_correcting": is_correcting,
            "correction_error": correction and job_error(correction),
            "details": list(status["alarms"].values()),
        } | ({"is_complete": True} if (has_no_daemon or is_settled) and not is_correcting else {"poll_s": POLL_S})

    async def on_next(self) -> None:
        if (correction := correction_job(self.box, self.visit)) is None or correction.done():
            self.box.save_visit(None)
