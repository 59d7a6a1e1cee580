"""What must work with every InfluxDB: with the real 1.6, and through a proxy that answers as later releases do.

With TEST_INFLUX=http://HOST:PORT/BUCKET?org=ORG, and a token in TEST_INFLUX_TOKEN, these tests run against that server
instead. So each uses a site name of its own and recent times, and reads only through the server's API.
"""

import csv
import json
import os
import re
import shutil
import time
import uuid
from contextlib import closing
from typing import NamedTuple
from urllib.parse import parse_qs, unquote, urlsplit

import pytest
from influx_proxy import VERSIONS, InfluxProxy

from heatclamp.config import DAY_MS, HOUR_MS, InfluxSettings, format_iso
from heatclamp.daemon.outputs.influx.bucket_check import check_bucket
from heatclamp.simulators.loads import constant_load
from heatclamp.storage.accounting import read_status
from heatclamp.storage.influx import InfluxConnection, identify_server, query_rows, query_rows_between, tag_set
from heatclamp.storage.influx.queries import read_rows

from prerequisites import ROOT
from scenarios import close_past_periods, run_forwarder
from sites import fill_store, influx_table, invoke, invoke_json, make_site

pytestmark = pytest.mark.long  # each runs against five kinds of server

OWN_SERVER = os.environ.get("TEST_INFLUX")
KW = 515.18
TODAY_MS = int(time.time() * 1000) // DAY_MS * DAY_MS


class Target(NamedTuple):
    """A bucket on a server."""

    url: str
    bucket: str
    api: str = "v2"
    org: str = "utility"
    token: str = ""

    def connect(self):
        return closing(InfluxConnection(InfluxSettings(**self._asdict())))


def require_empty(target):
    """End the run if the bucket holds anything, since the tests write to it and delete from it."""
    with target.connect() as connection:
        try:
            has_data = bool(query_rows(connection, "SELECT * FROM /.*/ LIMIT 1", {}))
        except Exception as error:
            pytest.exit(f"TEST_INFLUX: the bucket cannot be read: {error}", 2)
    if has_data:
        pytest.exit(f"TEST_INFLUX: the bucket {target.bucket} holds data; name an empty one", 2)


@pytest.fixture(scope="module")
def own_target():
    if "PYTEST_XDIST_WORKER" in os.environ:
        pytest.exit("TEST_INFLUX: these tests must run one at a time; use make test-influx", 2)
    url = urlsplit(OWN_SERVER)
    options = {key: value for key, (value, *_) in parse_qs(url.query).items() if key in ("org", "api")}
    if not (url.netloc and url.path.strip("/")):
        pytest.exit("TEST_INFLUX: write http://HOST:PORT/BUCKET?org=ORG", 2)
    token = os.environ.get("TEST_INFLUX_TOKEN", "")
    require_empty(
        target := Target(f"{url.scheme}://{url.netloc}", unquote(url.path.strip("/")), token=token, **options)
    )
    return target


@pytest.fixture(params=["own"] if OWN_SERVER else ["1.6", *VERSIONS])
def target(request, monkeypatch):
    def with_token(target):
        monkeypatch.setenv("HEATCLAMP_INFLUX__TOKEN", target.token)
        return target

    if OWN_SERVER:
        yield with_token(request.getfixturevalue("own_target"))
        return
    influxd, database = request.getfixturevalue("influxd"), request.getfixturevalue("database")
    if request.param == "1.6":
        yield Target(influxd.url, database, "v1")
        return
    token = "box:s3cret" if request.param == "1.8" else "apiv3_s3cret=="
    with InfluxProxy(influxd, request.param, token) as proxy:
        yield with_token(Target(proxy.url, database, token=token))


class Box:
    """A site that sends to the target, with a name that needs quoting. Its hours count from `days_ago` days back."""

    def __init__(self, folder, target, days_ago=2, name=None):
        self.target, self.start_ms = target, TODAY_MS - days_ago * DAY_MS
        self.name = name or f"Süd's $site FROM heat {uuid.uuid4().hex[:8]}"
        more = influx_table(target.url, target.bucket, target.api, f'org = "{target.org}"')
        self.site = make_site(
            folder, 2, interval_s=300, name=self.name, point="contract.target_delta_t_k = 35", more=more
        )
        self.flags = "-c", self.site.path

    def record(self, from_h, to_h, load=1, point="p1"):
        start_ms = self.start_ms + round(from_h * HOUR_MS)
        fill_store(self.site, round((to_h - from_h) * 3600), 300, start_ms, constant_load(load, 90, 60), point)
        close_past_periods(self.site)
        return self

    def period(self, to_h):
        return "--from", format_iso(self.start_ms), "--to", format_iso(self.start_ms + to_h * HOUR_MS)

    def in_bucket(self, span):
        """Return the heat of p1's hours or days in hours at full load, by their start in hours."""
        statement = f"""SELECT heat_kwh FROM heat_{span} WHERE site = $site AND point = 'p1'
            AND time >= $start AND time < $end GROUP BY revision"""
        with self.target.connect() as connection:
            rows = query_rows_between(connection, statement, {"site": self.name}, self.start_ms, TODAY_MS + DAY_MS)
        return {(row["time"] - self.start_ms) // HOUR_MS: round(row["heat_kwh"] / KW, 1) for row in rows}


def is_append_only(target):
    with target.connect() as connection:
        return identify_server(connection).is_append_only


def test_check_names_the_server_and_finds_the_guard_on(tmp_path, target):
    box = Box(tmp_path, target)
    findings = list(check_bucket(box.site, box.site.influx))
    assert [text for level, text in findings if level == "failure"] == []
    assert [text for _, text in findings if re.search(r"it is InfluxDB (\d|Cloud)|it does not name", text)]
    assert findings[-1] == ("ok", "the guard is on: the bucket is read before hours and days go out")
    assert any("old figures may stay" in text for _, text in findings) == is_append_only(target)


def test_the_daemon_sends_everything_and_resend_changes_nothing(tmp_path, target):
    box = Box(tmp_path, target).record(0, 26.5)
    assert run_forwarder(box.site) == {}
    assert read_status(box.site)["backlog"] == 0
    for _ in range(2):
        assert box.in_bucket("hourly") == dict.fromkeys(range(26), 1)
        assert box.in_bucket("daily") == {0: 24}
        result = invoke_json("resend", *box.flags)
        assert (result["sent"], result["rejected"], result["held"]) == (319 + 26 + 1, 0, 0)


def test_the_guard_holds_back_a_fresh_install_until_it_is_settled(tmp_path, target):
    run_forwarder((first := Box(tmp_path / "first", target).record(0, 5.5)).site)
    second = Box(tmp_path / "second", target, name=first.name).record(0, 5.5, load=0.5)
    assert "influx conflict" in run_forwarder(second.site)
    assert second.in_bucket("hourly") == dict.fromkeys(range(5), 1)

    result = invoke_json("settle", *second.flags, "--replace", "--apply")
    replaced_count = list(second.in_bucket("hourly").values()).count(0.5)
    assert result["sent"] == replaced_count
    assert read_status(second.site)["held"] == 5 - replaced_count
    if is_append_only(target):
        assert "old figures may stay" in result["warnings"][0]
    else:
        assert (replaced_count, result["warnings"]) == (5, [])


def test_a_correction_arrives_or_warns_that_it_may_not(tmp_path, target):
    run_forwarder((box := Box(tmp_path, target).record(0, 3.5)).site)
    box.site.path.write_text(box.site.path.read_text().replace("surface =", "flow_meter.curve = [[1, 25]]\nsurface ="))
    warnings = invoke_json("correct", *box.flags, "--point", "p1", *box.period(4), "--reason", "r", "--apply")[
        "warnings"
    ]
    if is_append_only(target):
        assert [warning for warning in warnings if "old figures may stay" in warning]
    else:
        assert box.in_bucket("hourly") == dict.fromkeys(range(3), 0.8)


def test_fleet_export_and_balance_agree_with_the_store_beyond_the_limit_on_files(tmp_path, target):
    box = Box(tmp_path, target, days_ago=21).record(0, 200).record(212, 490).record(0, 490, 0.5, "p2")
    run_forwarder(box.site)
    flags = *box.flags, *box.period(485)
    stored, sent = (
        {row["point"]: row for row in invoke_json("fleet", *flags, *source)["points"] if row["site"] == box.name}
        for source in ([], ["--influx"])
    )
    for point, hours in (("p1", 473), ("p2", 242.5)):
        assert sent[point]["heat_kwh"] == pytest.approx(hours * KW, rel=2e-3)
        for name in ("heat_kwh", "heat_u95_kwh", "estimated_kwh", "missing_s", "t_return_mean_c", "peak_60min_kw"):
            assert sent[point][name] == pytest.approx(stored[point][name], rel=1e-6), name
    hours = csv.DictReader(
        invoke("export", *flags, "--influx", "--what", "hourly", "--point", "p2").stdout.splitlines()
    )
    assert sum(row["site"] == box.name for row in hours) == 485
    terms = "--add", f"{box.name}/p1", "--subtract", f"{box.name}/p2"
    stored, sent = (invoke_json("balance", *flags, *terms, *source) for source in ([], ["--influx"]))
    assert sent["heat_kwh"] == pytest.approx(stored["heat_kwh"], rel=1e-6)


def test_every_query_of_the_dashboard_answers_for_its_first_range_after_five_days(tmp_path, target):
    now_h = (1000 * time.time() - TODAY_MS) // HOUR_MS + 5 * 24
    box = Box(tmp_path, target, days_ago=5).record(0, now_h)
    run_forwarder(box.site)
    void = f'heat{tag_set(box.name, "void")} power_kw=9,flags="low_delta_t,spike" {TODAY_MS - HOUR_MS}'
    dashboard = json.loads((ROOT / "deploy/grafana/dashboard.json").read_text())
    queries = {panel["title"]: panel["targets"][0]["query"] for panel in dashboard["panels"]}
    queries |= {variable["name"]: variable["query"] for variable in dashboard["templating"]["list"][1:]}

    def run_query(title, point="p1"):
        query = queries[title].replace(
            "$timeFilter", f"time > now() - {dashboard['time']['from'].removeprefix('now-')}"
        )
        for name, value in {"site": box.name, "point": point}.items():
            query = query.replace(f"${{{name}:regex}}", re.sub(r"[\\^$*+?.()|[\]{}/]", r"\\\g<0>", value))
        return read_rows(connection, query.replace("$__interval", "1h"), {})

    with target.connect() as connection:
        assert connection.write([void]).status == 204
        assert [title for title in queries if not run_query(title)] == ["Latest flagged samples"]
        assert run_query("Latest flagged samples", "void")
        assert run_query("Power with its uncertainty (k = 2)", "void") == []


def test_a_copy_from_a_running_box_does_not_hold_back_the_boxs_own_day(tmp_path, target):
    box = Box(tmp_path / "box", target).record(0, 10.5)
    shutil.copytree(box.site.state_dir, tmp_path / "copy")
    office = Box(tmp_path / "office", target).site
    invoke("resend", tmp_path / "copy", "-c", office.path)
    assert box.in_bucket("daily") == {0: 10.5}
    fill_store(box.site, 15 * 3600, 300, box.start_ms + round(10.5 * HOUR_MS) + 300_000, "steady", restart=False)
    close_past_periods(box.site)
    assert "influx conflict" not in run_forwarder(box.site)
    assert is_append_only(target) or box.in_bucket("daily") == {0: 24}
