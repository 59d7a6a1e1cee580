"""A site file that is not saved yet: a first one, or changes to an existing one."""

import contextlib
import sqlite3
import tomllib
from dataclasses import replace
from pathlib import Path

from ...common.errors import InputError
from ...common.toml_files import read_toml, read_toml_text
from ...config import Site, build_site
from ...config.answers import Answers, render_site_file, temperature_inputs
from ...config.editor import SiteEditor, keys_to_move_point
from ...config.key_paths import KeyChanges, with_keys
from ...config.site import names_in_site_file
from ...config.site_text import save_site_text, site_from_text
from ...devices.link import port_of
from ...devices.profile import Profile, load_profile
from ...storage.store import STORE_FILE, read_store
from .questions import QUESTIONS

_PLACEHOLDER_MODULE = "mv110_8a"  # stands in until the profile of the temperature module has been asked for


def is_placeholder(site: Site) -> bool:
    """Return whether a site file is as the installer writes it: it names no real meter, and has measured nothing."""
    has_only_defaults = [bus.url for bus in site.buses.values()] == [Answers.url] and len(site.points) == 1
    return has_only_defaults and not site.point(None).settings.flow_pipe and not (site.state_dir / STORE_FILE).exists()


class SiteDraft:
    """The site file that a set of answers would give, which can be tried any number of times and then saved."""

    def __init__(
        self, path: Path, point: str | None = None, state_dir: str | None = None, edits_existing: bool = True
    ) -> None:
        """Start a draft. With `edits_existing`, start from any file at `path`, and raise InputError if it is bad."""
        self.path = path
        self.existing_site: Site | None = None
        self.initial_answers = Answers(point=point or Answers.point, state_dir=state_dir or Answers.state_dir)
        self.old_text: str | None = None  # of the file that is to be replaced
        self._editor = None
        if edits_existing and path.exists():
            self.old_text, _ = read_toml_text(path)
            document = read_toml(path, names_in_site_file)
            site = self.existing_site = build_site(document, path)
            self._editor = SiteEditor(document, site, site.point(point).name, not is_placeholder(site))
            self.initial_answers = self._editor.current_answers
            if state_dir and self.existing_site.state_dir != path.parent / state_dir:
                raise InputError(f"--state-dir: {path} has its own, which stays; leave the flag out")

    def needs_temperature_module(self, answers: Answers) -> bool:
        """Return whether the answers still lack a temperature module, as the flow meter has no pair of inputs."""
        if answers.temperature_profile:
            return False
        keeps_existing_meter = self._editor and answers.profile == self.initial_answers.profile
        if keeps_existing_meter and self.initial_answers.temperature_profile is None:
            return False
        return not temperature_inputs(load_profile(answers.profile, self.path.parent))

    def with_placeholders(self, answers: Answers) -> Answers:
        """Return the answers with a placeholder for what a site file needs and has not been asked yet."""
        if answers.outer_diameter_mm and not answers.wall_mm:
            answers = replace(answers, wall_mm=answers.outer_diameter_mm / 20)
        return (
            replace(answers, temperature_profile=_PLACEHOLDER_MODULE)
            if self.needs_temperature_module(answers)
            else answers
        )

    def build_site(self, answers: Answers) -> Site:
        """Return the site that the answers give. Raise InputError if its file would not load."""
        return site_from_text(self._render(answers), self.path)

    def render(self, answers: Answers, more_keys: KeyChanges | None = None) -> str:
        """Return the file's text. `more_keys` are set too, for what no question asks. Raises InputError."""
        text = with_keys(self._render(answers), more_keys or {})
        if self._editor:
            self._require_answers_applied(answers, self._editor_of(text, answers.point).current_answers)
        return text

    def save(self, answers: Answers, more_keys: KeyChanges | None = None) -> Path | None:
        """Write the site file atomically. Return the path of a copy of the file that it started from, if any."""
        return save_site_text(self.path, self.render(answers, more_keys), self.old_text)

    def _editor_of(self, text: str, point: str, is_mounted: bool = True) -> SiteEditor:
        return SiteEditor(tomllib.loads(text), site_from_text(text, self.path), point, is_mounted)

    def _profiles(self, answers: Answers) -> tuple[Profile, Profile | None]:
        """Return the profile of the flow meter, and that of any temperature module."""
        folder = self.path.parent
        module = load_profile(answers.temperature_profile, folder) if answers.temperature_profile else None
        return load_profile(answers.profile, folder), module

    def _with_answers(self, text: str, point: str, answers: Answers, is_mounted: bool) -> str:
        """Return a file's text with the answers about one of its points put in."""
        site = site_from_text(text, self.path)
        if move := keys_to_move_point(site, point, answers.url):
            text = with_keys(text, move)
        editor = self._editor_of(text, point, is_mounted)
        if move:  # a bus that the point joins keeps its own URL
            answers = replace(answers, url=editor.current_answers.url)
        return editor.apply_answers(text, answers, *self._profiles(answers), self._is_renaming_stored_point(answers))

    def _require_answers_applied(self, answers: Answers, read_back: Answers) -> None:
        """Raise InputError unless each changed answer can be read back, since a file can be laid out in many ways."""
        for question in QUESTIONS:
            field = question.field
            before, wanted, actual = (getattr(source, field) for source in (self.initial_answers, answers, read_back))
            # A swap exchanges two channels, and leaves no key that could be read back.
            is_changed = wanted not in (before, None) and question.applies(answers) and field != "is_swapped"
            is_applied = str(actual).casefold() == str(wanted).casefold() or _is_near(actual, wanted)
            if is_changed and field == "url":
                is_applied = port_of(answers.url) == port_of(read_back.url)
            if is_changed and not is_applied:
                raise InputError(f"{field} could not be set, so {self.path} stays as it is; use an editor")

    def _render(self, answers: Answers) -> str:
        if not (self.existing_site and self.old_text):
            return render_site_file(answers, *self._profiles(answers))
        if answers == self.initial_answers:
            return self.old_text
        is_mounted = not is_placeholder(self.existing_site)
        return self._with_answers(self.old_text, self.initial_answers.point, answers, is_mounted)

    def _is_renaming_stored_point(self, answers: Answers) -> bool:
        """Return whether the answers rename a point that the store has recorded."""
        if self.existing_site and answers.point != self.initial_answers.point:
            with contextlib.suppress(InputError, sqlite3.Error), read_store(self.existing_site.state_dir) as store:
                return self.initial_answers.point in store.points()
        return False


def _is_near(first: object, second: object) -> bool:
    return isinstance(first, int | float) and isinstance(second, int | float) and abs(first - second) < 1e-3
