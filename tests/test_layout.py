"""The folders import each other in one direction only, and the package works away from the checkout."""

import ast
import json
import shutil
import subprocess
import sys
import sysconfig

import pytest

from outside import ROOT, program
from servers import free_port
from sites import HEATCLAMP, influx_table, make_site, recorded, simulator

MAY_IMPORT = {
    "models": set(),
    "devices": set(),
    "daemon": {"models", "devices"},
    "simulators": {"models", "devices"},
    "analysis": {"models", "daemon"},
    "cli": {"models", "devices", "daemon", "simulators", "analysis"},
}


def imports(folder):
    """Each import as (how many dots, first name)."""
    for path in (ROOT / folder).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((0, name.name.partition(".")[0]) for name in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.level, (node.module or node.names[0].name).partition(".")[0]


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_import_directions(folder):
    assert {name for dots, name in imports(folder) if dots == 2} <= MAY_IMPORT[folder]
    assert (0, "heatclamp") not in set(imports(folder))


def test_the_models_are_pure():
    harmless = {"collections", "dataclasses", "datetime", "functools", "itertools", "math", "statistics", "typing"}
    assert {name for dots, name in imports("models") if dots == 0} <= harmless | {"numpy", "pydantic", "seuif97"}


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_outside_the_checkout(tmp_path, source):
    def run(*command, **options):
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    copy = tmp_path / "copy"
    for folder in MAY_IMPORT:
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, copy)
        (target,) = tmp_path.glob("*.whl")
    else:
        for step in (["init"], ["add", "."], ["-c", "user.name=t", "-c", "user.email=t@localhost", "commit", "-mt"]):
            run(program("git"), *step, cwd=copy)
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
    with simulator(site := make_site(tmp_path / "site")):
        run(venv / "bin/heatclamp", "run", "-c", site.path, "--duration", 1, cwd=tmp_path)
    assert recorded(site)[-1]["heat_kwh"] > 0


def test_the_daemon_loads_nothing_of_the_analysis(tmp_path):
    site = make_site(tmp_path, more=influx_table(f"http://127.0.0.1:{free_port()}") + '[web]\nlisten = "127.0.0.1:0"')
    command = [sys.executable, "-X", "importtime", HEATCLAMP, "run", "-c", site.path, "--duration", "0.1"]
    loaded = {
        line.rpartition("|")[2].strip()
        for line in subprocess.run(command, capture_output=True, text=True).stderr.splitlines()
    }
    assert {"aiohttp", "influxdb_client"} <= loaded
    assert not loaded & {"heatclamp.analysis", "heatclamp.simulators", "polars", "GTC", "scipy", "plotly", "meterbus"}
