"""What the benchmarks share. They borrow the tests' helpers."""

import logging
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/support"))

from servers import Influxd


class Outcome(NamedTuple):
    """What a part has measured, and for each of its targets whether that was met."""

    figures: str
    targets: dict[str, bool]


Benchmark = Callable[[Path, Influxd], str | Outcome]  # a part without targets returns only its figures


def cpu_s(pid: int) -> float:
    """Of all its threads, to the nanosecond."""
    return sum(int(path.read_text().split()[0]) for path in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9


def memory_mib(pid: int, kind: str = "VmHWM") -> float:
    return int(Path(f"/proc/{pid}/status").read_text().partition(f"{kind}:")[2].split()[0]) / 1024


def time_process(*command: object, runs: int = 1) -> tuple[float, float, str]:
    """The best time of a whole process, its peak memory in MiB, and its output."""
    best_s, peak_mib, output = float("inf"), 0.0, ""
    for _ in range(runs):
        began_s = time.perf_counter()
        # Through a shell that forks, since a child's peak starts at that of the process that it was forked from.
        script = '"$@" & while grep VmHWM /proc/$!/status >&2 2>/dev/null; do sleep 0.2; done & wait %1'
        watched = ["bash", "-c", script, "-", *map(str, command)] if runs == 1 else list(map(str, command))
        process = subprocess.run(watched, capture_output=True, text=True, check=True)
        best_s, output = min(best_s, time.perf_counter() - began_s), process.stdout
        peak_mib = max([int(line.split()[1]) / 1024 for line in process.stderr.splitlines() if "VmHWM" in line] or [0])
    return best_s, peak_mib, output


def best_time_s(work: Callable[[], object], runs: int = 5) -> float:
    times_s = []
    for _ in range(runs):
        began_s = time.perf_counter()
        work()
        times_s.append(time.perf_counter() - began_s)
    return min(times_s)


def medians(run_once: Callable[[int], Sequence[float]]) -> list[float]:
    """Of three runs, for each figure that a run gives. A run holds ours and its peer's, so the two take turns."""
    return [statistics.median(values) for values in zip(*map(run_once, range(3)), strict=True)]


def _cpu_ticks() -> list[int]:
    return [int(count) for count in Path("/proc/stat").read_text().split()[1:9]]


def run_benchmarks(benchmarks: dict[str, Benchmark]) -> None:
    """Run the parts named on the command line, or all, each in a process of its own.

    The exit code is 1 if a part has failed or missed a target. The other parts still run.
    """
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    os.environ["OWN_PROCESSES"] = "1"  # for each command that the tests' helpers run
    names = sys.argv[1:] or list(benchmarks)
    if unknown := [name for name in names if name not in benchmarks]:
        sys.exit(f"There is no part {unknown[0]}. The parts are: {', '.join(benchmarks)}")
    if len(names) > 1:
        model = Path("/proc/cpuinfo").read_text().partition("model name")[2].partition("\n")[0].strip("\t :")
        print(f"{model}, {os.cpu_count()} cores, Python {sys.version.split()[0]}", flush=True)
        failed = [name for name in names if subprocess.run([sys.executable, sys.argv[0], name]).returncode]
        sys.exit(f"These parts failed or missed a target: {', '.join(failed)}" if failed else 0)
    logging.disable()
    with tempfile.TemporaryDirectory(prefix="heatclamp-") as folder:
        influxd = Influxd(Path(folder, "influxd")).start()
        try:
            influxd.query("CREATE DATABASE heat")
            before = _cpu_ticks()
            result = benchmarks[names[0]](Path(folder), influxd)
            spent = [now - then for now, then in zip(_cpu_ticks(), before, strict=True)]
        finally:
            influxd.stop()
    figures, targets = result if isinstance(result, Outcome) else Outcome(result, {})
    # On a shared host, this is time that the machine wanted to run and was not let.
    print(f"{names[0]}: {figures} [{spent[7] / (sum(spent) - spent[3]):.0%} of busy time stolen]")
    for target, is_met in targets.items():
        print(f"    {'met' if is_met else 'MISSED'}: {target}")
    sys.exit(0 if all(targets.values()) else 1)
