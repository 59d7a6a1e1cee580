"""Builds one file that installs heatclamp on a box without the internet. `make bundle` runs it.

The file is bundle-header.sh followed by a tar archive of the installer, the wheels, and bundle.conf, which tells
install.sh what the wheels are for. Everything is built here, so the box needs neither a compiler nor a build backend.
"""

import argparse
import hashlib
import io
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import tomllib
import zipfile
from dataclasses import dataclass
from importlib.metadata import PathDistribution
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name, parse_wheel_filename

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
CPUS = ("x86_64", "aarch64")
OLDEST_GLIBC_MINOR = 17  # manylinux2014, the first standard that has ARM


class BundleError(Exception):
    """The bundle cannot be built. The message gives the cause and the remedy."""


@dataclass(frozen=True)
class Target:
    """The boxes that a bundle is for."""

    cpu: str  # as `uname -m` prints it
    pythons: tuple[str, ...]  # such as "3.11"
    glibc: str  # the oldest that a box may have

    def __post_init__(self) -> None:
        if self.cpu not in CPUS:
            raise BundleError(f"BOX_CPU={self.cpu}: write x86_64 or aarch64, as uname -m prints it on a 64-bit box")
        if not self.pythons or not all(_is_version(python, 3, 11) for python in self.pythons):
            raise BundleError(f"BOX_PYTHON={' '.join(self.pythons)}: write 3.11 or later, without a third number")
        if not _is_version(self.glibc, 2, OLDEST_GLIBC_MINOR):
            raise BundleError(f"BOX_GLIBC={self.glibc}: write 2.{OLDEST_GLIBC_MINOR} or later, as in 2.28")

    def pip_options(self, python: str) -> list[str]:
        """Return the options that make pip choose wheels for these boxes instead of this machine."""
        minors = range(int(self.glibc.removeprefix("2.")), OLDEST_GLIBC_MINOR - 1, -1)
        standards = [*(f"manylinux_2_{minor}" for minor in minors), "manylinux2014"]
        platforms = [f"--platform={standard}_{self.cpu}" for standard in standards]
        return ["--only-binary=:all:", "--implementation=cp", f"--python-version={python}", *platforms]

    def needs(self, requirement: Requirement, python: str, extra: str = "") -> bool:
        """Return whether a requirement's marker holds on a box with an early or a late patch of this Python."""
        environment = {
            "os_name": "posix",
            "sys_platform": "linux",
            "platform_system": "Linux",
            "platform_machine": self.cpu,
            "implementation_name": "cpython",
            "platform_python_implementation": "CPython",
            "python_version": python,
            "extra": extra,
        }
        return requirement.marker is None or any(
            requirement.marker.evaluate(environment | {"python_full_version": full, "implementation_version": full})
            for full in (f"{python}.0", f"{python}.99")
        )


def _is_version(text: str, major: int, lowest_minor: int) -> bool:
    match = re.fullmatch(rf"{major}\.([1-9][0-9]{{1,2}})", text)
    return match is not None and int(match[1]) >= lowest_minor


def _pip(*arguments: str | Path) -> str:
    """Run pip, and return its last error, which is empty if it succeeded."""
    command = [sys.executable, "-m", "pip", "--disable-pip-version-check", *arguments]
    process = subprocess.run(command, capture_output=True, text=True, check=False)
    errors = re.findall(r"^ERROR: (.*)", process.stderr, re.MULTILINE) or [process.stderr.strip() or "pip failed"]
    return errors[-1] if process.returncode else ""


def build_own_wheel(folder: Path) -> None:
    """Build heatclamp's wheel into the folder. pip gets a copy, since it would pack what an earlier build has left."""
    with tempfile.TemporaryDirectory() as copy:
        for name in PROJECT["tool"]["setuptools"]["package-dir"].values():
            shutil.copytree(ROOT / name, Path(copy, name), ignore=shutil.ignore_patterns("__pycache__"))
        for name in ("pyproject.toml", "README.md", "LICENSE"):
            shutil.copy(ROOT / name, copy)
        if error := _pip("wheel", "--no-deps", "-w", folder, copy):
            raise BundleError(f"cannot build heatclamp's wheel: {error}. Check that pip reaches its package index")


def _download(requirements: list[str], target: Target, python: str, folder: Path) -> None:
    """Fetch one wheel for each requirement. A library that is published only as source is built, if it is pure."""
    common = ["--no-deps", "-c", ROOT / "constraints.txt"]
    download = ["download", *common, *target.pip_options(python), "-d", folder]
    if not _pip(*download, *requirements):
        return
    for requirement in requirements:
        if _pip(*download, requirement):
            with tempfile.TemporaryDirectory() as built:
                # The second download takes the built wheel only if it fits the box.
                _pip("wheel", *common, "-w", built, requirement)
                if _pip(*download, "--no-index", "--find-links", built, requirement):
                    raise BundleError(
                        f"no wheel of {requirement} for {target.cpu}, Python {python} and glibc {target.glibc}, "
                        "at the version in constraints.txt. "
                        "Check that pip reaches its package index, or try another BOX_PYTHON or BOX_GLIBC"
                    )


def _metadata(folder: Path, name: str) -> PathDistribution:
    (wheel,) = (path for path in folder.iterdir() if parse_wheel_filename(path.name)[0] == canonicalize_name(name))
    (info,) = (entry for entry in zipfile.Path(wheel).iterdir() if entry.name.endswith(".dist-info"))
    return PathDistribution(info)  # pyright: ignore[reportArgumentType]


def _download_with_dependencies(requirements: list[str], target: Target, python: str, folder: Path) -> None:
    """Fetch the wheels for one Python into an empty folder, level by level.

    pip cannot follow the dependencies itself: it judges their markers by this machine, whatever --platform says.
    Nothing needs resolving, since constraints.txt pins the versions.
    """
    level = {requirement for requirement in map(Requirement, requirements) if target.needs(requirement, python)}
    seen: set[Requirement] = set()
    while level:
        seen |= level
        present = {parse_wheel_filename(path.name)[0] for path in folder.iterdir()}
        missing = [requirement for requirement in level if canonicalize_name(requirement.name) not in present]
        if missing:
            _download(sorted(f"{wanted.name}{wanted.specifier}" for wanted in missing), target, python, folder)
        dependencies: set[Requirement] = set()
        for requirement in level:
            metadata = _metadata(folder, requirement.name)
            if not requirement.specifier.contains(metadata.version, prereleases=True):
                raise BundleError(
                    f"{requirement} is needed, but pip chose {metadata.version}; pin it in constraints.txt"
                )
            for dependency in map(Requirement, metadata.requires or []):
                if any(target.needs(dependency, python, extra) for extra in ("", *requirement.extras)):
                    dependencies.add(dependency)
        level = dependencies - seen


def collect_wheels(requirements: list[str], target: Target, folder: Path) -> None:
    """Put into the folder all wheels that these requirements need on the target, with each of its Pythons."""
    for python in target.pythons:
        with tempfile.TemporaryDirectory() as wheels:
            _download_with_dependencies(requirements, target, python, Path(wheels))
            shutil.copytree(wheels, folder, dirs_exist_ok=True)


def box_requirements(target: Target) -> list[str]:
    """Return the libraries that a box may need. fit-processor.sh adds the last one on an old x86 processor."""
    return PROJECT["project"]["dependencies"] + (["polars-runtime-compat"] if target.cpu == "x86_64" else [])


def _without_owner(member: tarfile.TarInfo) -> tarfile.TarInfo:
    """Give a member rights that do not depend on who builds the bundle."""
    member.uid = member.gid = 0
    member.uname = member.gname = "root"
    member.mode = 0o755 if member.isdir() or member.name.endswith(".sh") else 0o644
    return member


def write_bundle(wheels: Path, target: Target, path: Path) -> None:
    """Write the file that unpacks these wheels with the installer, and runs it."""
    settings = f"bundle_cpu={target.cpu}\nbundle_pythons='{' '.join(target.pythons)}'\nbundle_glibc={target.glibc}\n"
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:  # wheels are compressed already
        # Not all of deploy/, where somebody may keep the secrets for compose.yaml.
        for pattern in ("deploy/*.sh", "deploy/*.service", "deploy/*.rules", "constraints.txt"):
            for file in sorted(ROOT.glob(pattern)):
                tar.add(file, file.relative_to(ROOT), filter=_without_owner)
        tar.add(wheels, "wheels", filter=_without_owner)
        member = tarfile.TarInfo("bundle.conf")
        member.size = len(settings)
        tar.addfile(member, io.BytesIO(settings.encode()))

    header = (ROOT / "deploy/bundle-header.sh").read_bytes()
    header = header.replace(b"@ARCHIVE_LINE@", b"%d" % (header.count(b"\n") + 1))
    shebang, check, script = header.split(b"\n", 2)
    body = script + archive.getvalue()
    check = check.replace(b"@SHA256@", hashlib.sha256(body).hexdigest().encode())
    path.write_bytes(b"\n".join([shebang, check, body]))
    path.chmod(0o755)


def build_bundle(target: Target, folder: Path) -> Path:
    """Build the bundle into the folder, and return its path."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"heatclamp-{PROJECT['project']['version']}-{target.cpu}-python{'-'.join(target.pythons)}.run"
    with tempfile.TemporaryDirectory() as wheels:
        build_own_wheel(Path(wheels))
        collect_wheels(box_requirements(target), target, Path(wheels))
        write_bundle(Path(wheels), target, path)
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu", required=True, help="x86_64 or aarch64")
    parser.add_argument("--python", required=True, help='one version or several, as in "3.11 3.13"')
    parser.add_argument("--glibc", required=True, help="the oldest version that a box may have")
    parser.add_argument("--output", type=Path, default=Path("dist"), help="the folder for the bundle")
    arguments = parser.parse_args()
    try:
        target = Target(arguments.cpu, tuple(arguments.python.replace(",", " ").split()), arguments.glibc)
        path = build_bundle(target, arguments.output)
    except (BundleError, OSError) as error:
        parser.exit(2, f"make bundle: {error}\n")
    print(f"Wrote {path}, {path.stat().st_size / 2**20:.0f} MiB. On the box, run: sudo sh {path.name}")


if __name__ == "__main__":
    main()
