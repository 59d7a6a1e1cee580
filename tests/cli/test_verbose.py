"""`--verbose` shows frames, requests and causes, and no secret."""

import base64
import os
import re

import pytest

from servers import ScriptedServer
from sites import fill_store, heatclamp, influx_table, make_site, run_simulator

# Modbus TCP, after the transaction's id: protocol 0, length 6, unit 1, "read holding registers".
REQUEST = r"DEBUG tcp://127.0.0.1:\d+: sent \w\w \w\w 00 00 00 06 01 03 "
REPLY = r"DEBUG tcp://127.0.0.1:\d+: received \w\w \w\w 00 00 00 \w\w 01 03 "


def stderr_of(*arguments, code=0, **variables):
    """Run the command in a process of its own, since the level of the log outlasts a command."""
    return heatclamp(*arguments, code=code, env=os.environ | variables).stderr


@pytest.mark.parametrize("command", ["check", "run", "probe"])
def test_each_frame_is_shown_in_hex(tmp_path, command):
    site = make_site(tmp_path)
    arguments = {
        "check": ["-c", site.path],
        "run": ["-c", site.path, "--duration", 1],
        "probe": [site.buses["field"].url, "--units", 1],
    }
    with run_simulator(site):
        log = stderr_of(command, *arguments[command], "--verbose")
    assert re.search(REQUEST, log)
    assert re.search(REPLY, log)


def test_without_the_flag_there_is_no_debug_line(tmp_path):
    site = make_site(tmp_path)
    with run_simulator(site):
        assert "DEBUG" not in stderr_of("run", "-c", site.path, "--duration", 1)


@pytest.mark.parametrize(("api", "route"), [("v1", "/write"), ("v2", "/api/v2/write")])
def test_a_request_shows_its_status_and_not_the_token_that_a_server_repeats(tmp_path, api, route):
    token = "fitter:s3cret"
    with ScriptedServer(lambda _: (401, {}, f'{{"error": "{token} is unknown"}}')) as server:
        site = make_site(tmp_path, more=influx_table(server.url, api=api, more='org = "utility"'))
        fill_store(site, 10)
        log = stderr_of("resend", "-c", site.path, "--verbose", code=1, HEATCLAMP_INFLUX__TOKEN=token)
    assert f"DEBUG POST {server.url}{route}: 401" in log
    assert "s3cret" not in log
    assert base64.b64encode(token.encode()).decode() not in log


def test_a_notice_shows_its_host_and_not_its_path(tmp_path):
    with ScriptedServer() as server:
        site = make_site(tmp_path, more=f'[notify]\nurl = "{server.url}/s3cret-topic"\ntoken = "s3cret-token"\n')
        with run_simulator(site):
            log = stderr_of("check", "-c", site.path, "--send-test", "--verbose")
    assert re.search(r"DEBUG POST \S*127.0.0.1\S*: 204", log)
    assert "s3cret" not in log


def test_an_error_shows_its_causes(tmp_path):
    log = stderr_of("check", "-c", tmp_path / "none.toml", "--verbose", code=2)
    assert "DEBUG error: InputError" in log
    assert re.search(r"DEBUG caused by FileNotFoundError: No such file or directory \(in \w+, \S+:\d+\)", log)
