import asyncio
import gc
import inspect
import os
import uuid
from functools import cache
from types import SimpleNamespace

import pytest
import typer.main
import typer.testing
from hypothesis import settings
from influx_proxy import InfluxProxy

from prerequisites import RELEASE_0_1, RELEASE_0_2, RELEASE_0_3, explain_skips, unpack_release
from servers import Influxd

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
# As the command sets them, before numpy and polars load. The workers already fill every core.
os.environ.update(OPENBLAS_NUM_THREADS="1", POLARS_MAX_THREADS="1")
# CoolProp would take two seconds to load tables that neither IF97 nor its glycols use.
os.environ["COOLPROP_DISABLE_SUPERANCILLARIES_ENTIRELY"] = "1"
# typer would build the parsers of all commands anew for each of some thousand calls.
typer.main.get_command = typer.testing._get_command = cache(typer.main.get_command)


def pytest_collection_finish():
    gc.freeze()  # or each full collection would look through all the libraries again


def pytest_unconfigure(config):
    """End the run with what was skipped, so that a green result is not taken for a complete one."""
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    if reporter and not hasattr(config, "workerinput"):
        for line in explain_skips([str(report.longrepr) for report in reporter.stats.get("skipped", [])]):
            reporter.write_line(line, yellow=True)


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Run `async def` tests, each in an event loop of its own."""
    if not inspect.iscoroutinefunction(pyfuncitem.obj):
        return None
    asyncio.run(
        pyfuncitem.obj(**{name: pyfuncitem.funcargs[name] for name in inspect.signature(pyfuncitem.obj).parameters})
    )
    return True


@pytest.fixture(autouse=True)
def _no_outside_settings(monkeypatch):
    for name in os.environ:
        if name.startswith("HEATCLAMP_") or name in ("CREDENTIALS_DIRECTORY", "NOTIFY_SOCKET"):
            monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def influxd(tmp_path_factory):
    server = Influxd(tmp_path_factory.mktemp("influxd")).start()
    if version := os.environ.get("INFLUX_LIKE"):  # every test then reaches it through the proxy
        with InfluxProxy(server, version) as proxy:
            yield SimpleNamespace(url=proxy.url, query=server.query)
    else:
        yield server
    server.stop()


@pytest.fixture
def database(influxd):
    influxd.query(f"CREATE DATABASE {(name := f'db_{uuid.uuid4().hex}')}")
    return name


@pytest.fixture(scope="session")
def releases(tmp_path_factory):
    """By commit, the folder that `run_release` takes."""
    return {
        commit: unpack_release(commit, tmp_path_factory.mktemp("release"))
        for commit in (RELEASE_0_1, RELEASE_0_2, RELEASE_0_3)
    }
