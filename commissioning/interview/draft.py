"""A site file in the making: a first one, or changes to the one that is there."""

import contextlib
import os
import sqlite3
import time
import tomllib
from dataclasses import replace
from pathlib import Path

from ...common.errors import InputError
from ...common.toml_files import read_toml_and_text
from ...config import Site, site_of
from ...config.answers import Answers, site_text, temperature_inputs
from ...config.editor import Editor
from ...devices.profile import load_profile
from ...storage.store import read_store
from .questions import QUESTIONS

_ANY_MODULE = "mv110_8a"


class Draft:
    def __init__(self, path: Path, point: str | None = None, state_dir: str | None = None, keeps: bool = True) -> None:
        """With `keeps`, it starts from the file that is there. Raises InputError if that does not load."""
        self.path, self.before = path, None
        self.given = Answers(point=point or Answers.point, state_dir=state_dir or Answers.state_dir)
        self._old_text = self._editor = None
        if keeps and path.exists():
            document, self._old_text = read_toml_and_text(path)
            self.before = site_of(document, path)
            self._editor = Editor(document, self.before, self.before.point(point).name)
            self.given = self._editor.given
            if state_dir and self.before.state_dir != path.parent / state_dir:
                raise InputError(f"--state-dir: {path} has its own, which stays; leave the flag out")

    def needs_module(self, given: Answers) -> bool:
        is_as_it_was = self.before and (given.profile, None) == (self.given.profile, self.given.temperature_profile)
        if given.temperature_profile or is_as_it_was:
            return False
        return not temperature_inputs(load_profile(given.profile, self.path.parent))

    def completed(self, given: Answers) -> Answers:
        """What has not been asked yet gets a value that fits."""
        if given.outer_diameter_mm and not given.wall_mm:
            given = replace(given, wall_mm=given.outer_diameter_mm / 20)
        return replace(given, temperature_profile=_ANY_MODULE) if self.needs_module(given) else given

    def site(self, given: Answers) -> Site:
        """Raises InputError if the file would not load."""
        return self._loaded(self._text(given))

    def save(self, given: Answers) -> Path | None:
        """Atomically. Returns where the file that it started from is kept."""
        site = self._loaded(text := self._text(given))
        if self._editor:
            self._require_all_of(given, Editor(tomllib.loads(text), site, given.point).given)
        target, kept = self.path.resolve(), None
        if self._old_text is not None:
            if read_toml_and_text(target)[1] != self._old_text:
                raise InputError(f"{self.path} was changed meanwhile, and stays as it is; start again")
            kept = target.with_name(f"{target.name}.{time.strftime('%Y%m%dT%H%M%S')}-{os.urandom(2).hex()}.old")
            _write(kept, target.read_bytes(), like=target)
        _write(target, text.encode(errors="replace"), like=target)
        return kept

    def _require_all_of(self, given: Answers, held: Answers) -> None:
        """A file can be laid out in many ways, so what was changed is read back."""
        for question in QUESTIONS:
            before, wanted, now = (getattr(one, question.field) for one in (self.given, given, held))
            is_new = wanted not in (before, None) and question.applies(given) and question.field != "is_swapped"
            if is_new and str(now).casefold() != str(wanted).casefold() and not _is_near(now, wanted):
                raise InputError(f"{question.field} could not be set, so {self.path} stays as it is; use an editor")

    def _text(self, given: Answers) -> str:
        folder = self.path.parent
        module = load_profile(given.temperature_profile, folder) if given.temperature_profile else None
        meter = load_profile(given.profile, folder)
        if self._editor and self._old_text:
            return self._editor.edited(self._old_text, given, meter, module, self._has_past(given))
        return site_text(given, meter, module)

    def _has_past(self, given: Answers) -> bool:
        if self.before and given.point != self.given.point:
            with contextlib.suppress(InputError, sqlite3.Error), read_store(self.before.state_dir) as store:
                return self.given.point in store.points()
        return False

    def _loaded(self, text: str) -> Site:
        try:
            return site_of(tomllib.loads(text.encode(errors="replace").decode()), self.path)
        except InputError as error:
            raise InputError(str(error).removeprefix(f"{self.path}: ")) from None
        except tomllib.TOMLDecodeError:
            raise InputError("these answers do not fit the layout of the site file; change it in an editor") from None


def _is_near(one: object, other: object) -> bool:
    return isinstance(one, int | float) and isinstance(other, int | float) and abs(one - other) < 1e-3


def _write(path: Path, data: bytes, like: Path) -> None:
    """With the rights and the owner of `like`, if that exists, since it may hold a secret."""
    draft, old = path.with_name(f".{path.name}.{os.getpid()}.part"), like.stat() if like.exists() else None
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if old else 0o666), "wb") as file:
            if old:
                with contextlib.suppress(PermissionError):
                    os.fchown(file.fileno(), old.st_uid, old.st_gid)
                os.fchmod(file.fileno(), old.st_mode & 0o777)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
