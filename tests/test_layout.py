"""The folders import each other in one direction only, and the package works away from the checkout."""

import ast
import graphlib
import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib

import pytest

from prerequisites import ROOT, find_program
from scenarios import close_past_periods
from servers import free_port
from sites import HEATCLAMP, export_rows, fill_store, influx_table, latest_block, make_site, run_simulator

# A folder imports only from those before it, less the exceptions below.
FOLDERS = [
    "common",
    "models",
    "devices",
    "config",
    "storage",
    "ui",
    "daemon",
    "simulators",
    "analysis",
    "commissioning",
    "cli",
]
MUST_NOT_IMPORT = {
    "models": {"common"},
    "devices": {"models"},
    "simulators": {"config", "storage", "ui", "daemon"},
    "analysis": {"daemon", "simulators"},
    "commissioning": {"simulators"},
}

# Within these packages, each package or module may import only from rows above its own.
LAYERS = {
    "models": [
        {"key_scope"},
        {"spec", "edition"},
        {"flags", "columns", "arrays"},
        {"rounding", "samples", "stated_terms", "materials"},
        {"instruments"},
        {"installation"},
        {"corrections"},
        {"screening", "uncertainty"},
        {"integration"},
        {"meter"},
        {"assessment", "operation", "lab", "series"},
        {"__init__"},
    ],
    "storage": [{"store"}, {"accounting"}, {"recovery", "balances", "influx"}, {"archives"}, {"ledger"}],
    "daemon": [
        {"clock", "snapshot", "point_alarms", "device_changes"},
        {"timeline", "clock_watch"},
        {"outputs"},
        {"recorder", "jobs", "inspection"},
        {"acquisition", "housekeeping"},
        {"service"},
        {"standby"},
    ],
    "analysis": [
        {"recordings", "free_budgets", "data_frames"},
        {"importers", "fleet"},
        {"exports", "revision"},
        {"reports"},
        {"sources", "lab"},
        {"verification", "log_flags", "power_budget"},
        {"heat_data"},
        {"__init__"},
    ],
    "analysis/importers": [{"tables"}, {"series"}, {"channels", "billing"}, {"logs"}],
}
SOURCES = {path.relative_to(ROOT).with_suffix("").parts: path for top in FOLDERS for path in (ROOT / top).rglob("*.py")}


def nodes(module):
    return ast.walk(ast.parse(SOURCES[module].read_text()))


def internal_imports(module):
    """The modules that it imports, also within functions and under TYPE_CHECKING."""
    for node in nodes(module):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
            for name in node.names:
                yield next(
                    filter(SOURCES.get, ((*base, name.name), (*base, name.name, "__init__"), base, (*base, "__init__")))
                )


def external_imports(folder):
    for node in (node for module in SOURCES if module[0] == folder for node in nodes(module)):
        if isinstance(node, ast.Import):
            yield from (name.name.partition(".")[0] for name in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


IMPORTS = {module: set(internal_imports(module)) for module in SOURCES}
PAIRS = [(module, used) for module, all_used in IMPORTS.items() for used in all_used]


@pytest.mark.parametrize("folder", FOLDERS)
def test_import_directions(folder):
    allowed = set(FOLDERS[: FOLDERS.index(folder) + 1]) - MUST_NOT_IMPORT.get(folder, set())
    assert [(module, used) for module, used in PAIRS if module[0] == folder and used[0] not in allowed] == []
    assert "heatclamp" not in set(external_imports(folder))


@pytest.mark.parametrize("package", LAYERS)
def test_directions_within_a_package(package):
    row = {name: number for number, names in enumerate(LAYERS[package]) for name in names}
    prefix = tuple(package.split("/"))
    depth = len(prefix)
    inner = {(module[depth], used[depth]) for module, used in PAIRS if module[:depth] == used[:depth] == prefix}
    assert inner
    assert {(user, used) for user, used in inner if user != used and row[used] >= row[user]} == set()


def test_no_import_circle():
    graphlib.TopologicalSorter(IMPORTS).prepare()  # raises CycleError, which lists the circle


def package_of(module):
    return module[: 3 if module[:2] == ("analysis", "importers") else 2]


def test_the_packages_of_storage_and_analysis_are_used_only_through_what_they_export():
    def is_internal(used):
        package = package_of(used)
        inside = used[len(package) :]
        if used[0] not in ("storage", "analysis") or inside in ((), ("__init__",)):
            return False
        return f'"{inside[0]}"' not in SOURCES[*package, "__init__"].read_text()

    crossing = [(module, used) for module, used in PAIRS if package_of(module) != package_of(used)]
    assert [(module, used) for module, used in crossing if is_internal(used)] == []


def test_every_package_is_installed():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = {".".join(("heatclamp", *module[:-1])) for module in SOURCES}
    assert set(project["tool"]["setuptools"]["packages"]) == packages


def test_sql_lives_only_in_the_store():
    """`Store.db` is the connection, and `Store.find_block` takes conditions in SQL."""
    for module, path in SOURCES.items():
        if module[:2] != ("storage", "store"):
            assert not re.search(r"\.db\b|sqlite3\.connect|\.execute|\.find_block\(", path.read_text()), module


def test_the_models_are_pure():
    harmless = {
        "collections",
        "dataclasses",
        "enum",
        "datetime",
        "functools",
        "itertools",
        "math",
        "statistics",
        "typing",
        "warnings",
    }
    assert set(external_imports("models")) <= harmless | {"enum", "operator", "numpy", "pydantic", "scp", "seuif97"}


@pytest.mark.long
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_outside_the_checkout(tmp_path, influxd, database, source):
    def run(*command, **options):
        process = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
        assert process.returncode == 0, process.stdout + process.stderr
        return process.stdout

    copy = tmp_path / "copy"
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, copy)
        (target,) = tmp_path.glob("*.whl")
    else:
        for step in (["init"], ["add", "."], ["-c", "user.name=t", "-c", "user.email=t@localhost", "commit", "-mt"]):
            run(find_program("git"), *step, cwd=copy)
        target = f"git+{copy.as_uri()}"

    # The dependencies are borrowed as a plain path, which leaves this checkout's editable install out.
    run(sys.executable, "-m", "venv", "--without-pip", venv := tmp_path / "venv")
    (next(venv.glob("lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    install = ["install", "--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed", target]
    run(venv / "bin/python", "-m", "pip", *install)
    shutil.rmtree(copy)
    assert str(venv) in run(venv / "bin/python", "-c", "import heatclamp.models as m; print(m.__file__)", cwd=tmp_path)

    demo = run(venv / "bin/heatclamp", "demo", "--duration", 2, "--json", "--state-dir", "demo", cwd=tmp_path)
    assert json.loads(demo)["within_u95"]
    fill_store(site := make_site(tmp_path / "site", more=influx_table(influxd.url, database)), 7300, step_s=50)
    close_past_periods(site)
    with run_simulator(site):
        run(venv / "bin/heatclamp", "run", "-c", site.path, "--duration", 1, cwd=tmp_path)
    (sent,) = influxd.query("SELECT last(heat_kwh) FROM heat", database)
    assert sent["last"] == latest_block(site).totals.heat_kwh > 0
    hours = influxd.query("SELECT heat_kwh FROM heat_hourly", database)
    assert [row["heat_kwh"] for row in hours[:2]] == [
        float(row["heat_kwh"]) for row in export_rows(site, "hourly", "--to", "2026-01-15 02:00")
    ]
    run(venv / "bin/heatclamp", "report", "-c", site.path, cwd=tmp_path)  # it needs the templates of two packages


def modules_loaded(*arguments):
    process = subprocess.run(
        [sys.executable, "-X", "importtime", HEATCLAMP, *arguments], capture_output=True, text=True
    )
    return {line.rpartition("|")[2].strip() for line in process.stderr.splitlines()}


def test_a_replay_does_not_wait_for_the_library_of_influxdb():
    assert modules_loaded("replay", ROOT / "examples/recording.csv") & {"polars", "influxdb_client"} == {"polars"}


def test_the_daemon_loads_nothing_of_the_analysis(tmp_path):
    site = make_site(tmp_path, more=influx_table(f"http://127.0.0.1:{free_port()}") + '[web]\nlisten = "127.0.0.1:0"')
    loaded = modules_loaded("run", "-c", site.path, "--duration", "0.1")
    assert {"aiohttp", "influxdb_client"} <= loaded
    assert not loaded & {
        "heatclamp.analysis",
        "heatclamp.simulators",
        "polars",
        "GTC",
        "scipy",
        "plotly",
        "meterbus",
        "paho",
        "smtplib",
    }


@pytest.mark.long
@pytest.mark.parametrize("script", ["bench", "soak"])
def test_the_long_runs_can_start(script):
    subprocess.run([sys.executable, "-c", f"import {script}"], cwd=ROOT / "benchmarks", check=True)


def test_a_run_without_the_servers_ends_by_saying_so(tmp_path):
    (tmp_path / "conftest.py").write_text((ROOT / "tests/conftest.py").read_text())
    (tmp_path / "test_lacking.py").write_text(
        "import pytest, prerequisites\n"
        "@pytest.mark.parametrize('_', range(2))\n"
        "def test_program(_): prerequisites.find_program('no-such-server')\n"
        "def test_data(): prerequisites.reference_data('no-such-recording')\n"
    )
    environment = os.environ | {"CI": "", "PYTHONPATH": str(ROOT / "tests/support")}
    command = [sys.executable, "-m", "pytest", "-ra"]
    output = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True).stdout
    about_servers, about_data = output.splitlines()[-2:]
    assert about_servers.startswith("2 tests were skipped")
    assert about_servers.endswith("make servers")
    assert about_data.startswith("1 tests were skipped")
