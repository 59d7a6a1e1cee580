"""The guide's first screen: what the box is doing, and the tasks that can begin from there."""

from ...config import Site
from ...storage.accounting import read_status
from ...storage.ledger import point_problems, read_summaries
from ..campaign_handover import archived_files, awaits_campaign, has_campaign
from .box import Box
from .screen import Values
from .visit import SCREENS, Task, Visit, now_ms


def _possible_tasks(site: Site | None) -> list[Task]:
    if site is None or awaits_campaign(site):
        return ["start"]
    return ["end", "change", "add", "start"] if has_campaign(site) else ["change", "add", "start"]


def home_view(box: Box) -> Values:
    """Return the values for the template of the first screen."""
    site = box.load_site()
    tasks = _possible_tasks(site)
    values: Values = {"site": site, "tasks": tasks, "files": list(archived_files(site).values()) if site else []}
    if site and "change" in tasks:
        values["changeable"] = [box.point] if box.point in site.points else list(site.points)
    if site and "end" in tasks:
        status, summaries = read_status(site), read_summaries(site, now_ms(), None)
        values["is_running"] = status["running"]
        values["points"] = [
            (name, summary.all_time, point_problems(site, status, name, summary, now_ms()))
            for name, summary in summaries.items()
            if name in site.points
        ]
    return values


def begin_visit(box: Box, argument: str, phone: str) -> Visit | None:
    """Return a visit for a button of the first screen, or None if its task is not possible now.

    The argument is the task, and for a change the point. A start while a campaign runs ends that first.
    """
    site = box.load_site()
    name, _, point = argument.partition(" ")
    possible = _possible_tasks(site)
    task: Task | None = possible[possible.index(name)] if name in possible else None
    if task is None or (task == "change" and not (site and point in site.points)):
        return None
    starts_next = task == "start" and "end" in possible
    task = "end" if starts_next else task
    chosen = point if task == "change" else box.point if task == "start" else None
    return Visit(task=task, screen=SCREENS[task][0], phone=phone, point=chosen, starts_next=starts_next)
