"""`heatclamp setup` as a process: its guards, its token, its downloads and its end."""

import json
import os
import re
import signal
import socket
import urllib.parse

import pytest

from heatclamp.common.errors import InputError
from heatclamp.config import load_site

from setup_guide import plant_room, run_guide
from sites import heatclamp, invoke, make_site

NEW_POINT = {"url": "tcp://127.0.0.1:1", "outer_diameter_mm": "60,3", "wall_mm": "2.9", "mounting": "dry"}
BEGIN = json.dumps({"phone": "x", "argument": "start"}).encode()
ARCHIVE = "2026-01-15-080000-Süd.zip"


@pytest.fixture(scope="module")
def box(tmp_path_factory):
    """A guide for a box with one archive. No request that a test makes of it may begin a visit."""
    site = make_site(tmp_path_factory.mktemp("guide"))
    (archives := site.state_dir / "archives").mkdir(parents=True)
    (archives / ARCHIVE).write_text("an archive")
    (archives / "link.zip").symlink_to(site.path)
    (site.state_dir / "beside.zip").write_text("")
    with run_guide(site.path) as guide:
        yield guide
    assert sorted(path.name for path in site.path.parent.iterdir()) == ["site.toml", "state"]


@pytest.mark.parametrize("token", ["", "wrong", "ü"])
def test_without_the_token_every_route_is_refused(box, token):
    headers = {"Authorization": f"Bearer {token}"}
    statuses = {box.request(f"/api/{action}", BEGIN, headers)[0] for action in ("keep", "begin", "next", "close")}
    routes = "/", "/?token=", "/site.toml", f"/files/{urllib.parse.quote(ARCHIVE)}"
    assert statuses | {box.request(route, None, headers)[0] for route in routes} == {403}


@pytest.mark.parametrize(
    "headers", [{"Origin": "http://127.0.0.1:1"}, {"Origin": "null"}, {"Sec-Fetch-Site": "cross-site"}]
)
def test_other_origins_are_refused_even_with_the_token(box, headers):
    assert box.request(f"/api/begin?token={box.token}", BEGIN, headers)[0] == 403
    assert box.request(f"/api/keep?token={box.token}", b"{}", {"Origin": box.url})[0] == 200
    assert box.request(f"/api/begin?token={box.token}")[0] == 405


@pytest.mark.parametrize(
    "body", [b"[1]", b'{"answers": {"url": 1}}', b"[" * 9999, b'{"phone": "\\ud800"}', b"\xff", b" " * 99_999]
)
def test_a_malformed_request(box, body):
    assert box.request(f"/api/begin?token={box.token}", body)[0] in (400, 413)


def test_a_download_is_one_of_the_archives(box):
    def download(name):
        return box.request(f"/files/{urllib.parse.quote(name, safe='')}?token={box.token}")

    assert download(ARCHIVE) == (200, "an archive")
    for name in ("../beside.zip", "../../site.toml", "link.zip", "/etc/hostname", "..", "*", "\0"):
        assert download(name)[0] == 404, name


def test_by_default_only_this_machine_reaches_it_and_each_token_is_fresh(tmp_path, box):
    with socket.create_server(("127.0.0.1", 8751)):
        assert "cannot listen on 127.0.0.1:8751" in heatclamp("setup", "--idle", 1, cwd=tmp_path, code=1).stderr
    with run_guide(tmp_path / "site.toml", "--idle", 1) as other:
        assert other.token != box.token
        assert len(box.token) >= 32
        assert sum(set(line) <= set("█▀▄ ") for line in other.printed.splitlines()) > 15  # the QR code
        with pytest.raises(OSError):  # noqa: PT011, PT012 (it ends after silence, which strangers do not break)
            for _ in range(30_000):
                other.request("/")
        assert other.process.wait(30) == 1
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(InputError, match="write an address"):
        invoke("setup", "--listen", "8751", "-o", tmp_path / "site.toml")


def test_a_permanent_token_is_not_logged_and_can_be_renewed_while_the_guide_runs(tmp_path):
    token_file = tmp_path / "token"
    with pytest.raises(InputError, match="--new-token"):
        invoke("setup", "--token-file", token_file)
    invoke("setup", "--token-file", token_file, "--new-token")
    token = token_file.read_text().strip()
    assert {path.stat().st_mode & 0o777 for path in (token_file, tmp_path / "token.svg")} == {0o600}
    (tmp_path / "site.toml").write_text("not a site file")
    with run_guide(tmp_path / "site.toml", "--token-file", token_file, token=token) as guide:
        assert token not in guide.printed
        assert "The guide cannot go on" in guide.act("keep")
        invoke("setup", "--token-file", token_file, "--new-token")
        assert guide.request(f"/?token={token}")[0] == 403
        assert guide.request(f"/?token={token_file.read_text().strip()}")[0] == 200
        token_file.write_text("")
        assert guide.request("/?token=")[0] == 403


def test_the_service_is_left_alone_until_the_file_is_written(tmp_path):
    (script := tmp_path / "systemctl").write_text(f'#!/bin/sh\necho "$*" >> {tmp_path}/calls\n')
    script.chmod(0o755)
    with run_guide(tmp_path / "site.toml", "--service", env=os.environ | {"PATH": str(tmp_path)}) as guide:
        guide.process.send_signal(signal.SIGHUP)
        guide.act("begin", "start")
        guide.go_to("review", **NEW_POINT, billing="none")
        assert not (tmp_path / "calls").exists()
        assert "Waiting for the first valid sample" in guide.act("next")
    assert (tmp_path / "calls").read_text() == "enable --now --quiet heatclamp\n"
    assert guide.process.returncode == 0


def test_the_line_that_probe_offers_makes_no_immersed_sensors(tmp_path):
    with plant_room(tmp_path / "truth") as (url, *_):
        line = re.search(r"Next: heatclamp (.*)", heatclamp("probe", url, "--units", "1").stdout)[1].replace("'", "")
    assert "give --outer-diameter and --wall" in heatclamp(*line.split(), cwd=tmp_path, input="", code=2).stderr
    heatclamp(*line.split(), cwd=tmp_path, input="\n\nDN 50\n")
    settings = load_site(tmp_path / "site.toml").point(None).settings
    assert settings.pipe.wall_mm == 2.9
    assert settings.surface.mounting == "bare"
