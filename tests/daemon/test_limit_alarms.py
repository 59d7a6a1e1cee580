"""The limits of docs/control-room.md. The box's return is at 60 °C, and a sample comes every ten minutes."""

from heatclamp.config import load_site
from heatclamp.storage.ledger import breached_limits

from box import SimulatedBox


def reload_with(box, limits):
    box.write_site()
    box.site.path.write_text(box.site.path.read_text().replace("interval_s", f"limits = {{ {limits} }}\ninterval_s"))
    box.site = load_site(box.site.path)
    if box.daemon:
        box.daemon.site = box.recorder.site = box.site


def breached_after(box, count):
    for _ in range(count):
        box.run_samples(1)  # so that each commit has a single sample
    return breached_limits(box.daemon.alarms.active(), "p0")


def test_the_time_between_two_commits_counts_towards_an_alarm(tmp_path):
    with SimulatedBox(tmp_path) as box:
        reload_with(box, "t_return_max_c = 55, hold_s = 1500")
        assert breached_after(box, 3) == []
        assert breached_after(box, 1) == ["t_return_max_c"]


def test_a_limit_that_a_reload_tightens_takes_effect(tmp_path):
    with SimulatedBox(tmp_path) as box:
        reload_with(box, "t_return_max_c = 65")
        assert breached_after(box, 3) == []
        reload_with(box, "t_return_max_c = 55")
        assert breached_after(box, 3) == ["t_return_max_c"]
