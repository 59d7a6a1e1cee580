"""The site file of a kit's next campaign, while it is not saved yet."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomlkit

from ...common.errors import InputError
from ...common.toml_files import read_toml_text
from ...config.answers import Answers
from ...config.key_paths import GUESS_REMARK
from ...config.scoped_keys import box_and_kit
from ...devices.profile import shipped_profiles
from ...storage.archives import read_site_document
from .draft import SiteDraft

_HEADER = "# A heatclamp site file. After each change, run: heatclamp check -c THIS_FILE\n\n"
# The answers that describe a mounting. A kit's other answers are known already.
MOUNTING_ANSWERS = (
    *("outer_diameter_mm", "wall_mm", "material", "inside", "wall_tolerance_mm", "diameter_tolerance_mm"),
    *("straight_run_d", "flow_sensor_in", "zero_stability_m_s", "is_reversed"),
    *("mounting", "contact_percent", "insulation_mm", "ambient_c"),
)


class KitDraft(SiteDraft):
    """A draft that starts from the box and the kit of a site file or an archive.

    The old file's comments are left out, since they may speak of its customer. All points get the same mounting.
    """

    def __init__(self, path: Path, kit: Path, state_dir: str | None = None) -> None:
        """Raise InputError if `kit` is no site file and no archive."""
        super().__init__(path, edits_existing=False)
        if path.exists() and kit.exists() and path.samefile(kit):
            self.old_text, _ = read_toml_text(path)
        document = box_and_kit(read_site_document(kit))
        document["site"] = {"name": self.initial_answers.name} | document.get("site", {})
        document = {"site": document.pop("site"), **document}
        if state_dir:
            document["site"]["state_dir"] = state_dir
        _find_profiles(document, kit.parent, path.parent)
        self._kit_text = _HEADER + tomlkit.dumps(document)
        self.points: list[str] = list(document["points"])
        try:
            self._editor = self._editor_of(self._kit_text, self.points[0], is_mounted=False)
        except InputError as error:
            raise InputError(f"{kit}: {error}") from None
        self.initial_answers = self._editor.current_answers

    def _render(self, answers: Answers) -> str:
        if answers.point != self.points[0] and len(self.points) > 1:
            raise InputError("--point: the kit has several points, which keep their names; leave it out")
        text = self._with_answers(self._kit_text, self.points[0], answers, is_mounted=False)
        mounting = {field: getattr(answers, field) for field in MOUNTING_ANSWERS}
        for point in self.points[1:]:
            of_kit = self._editor_of(text, point, is_mounted=False).current_answers
            text = self._with_answers(text, point, replace(of_kit, **mounting), is_mounted=False)
        guessed = [field for field, value in mounting.items() if value is None]
        return (
            re.sub(rf"(?m)^(?:{'|'.join(guessed)}) = .*", rf"\g<0>  # not stated{GUESS_REMARK}", text)
            if guessed
            else text
        )


def _find_profiles(document: dict[str, Any], old_folder: Path, new_folder: Path) -> None:
    """Make the path of each custom profile absolute, if it lies beside the old file and not beside the new one."""
    for device in document["devices"].values():
        name = device["profile"]
        if name not in shipped_profiles() and (old_folder / name).is_file() and not (new_folder / name).is_file():
            device["profile"] = str((old_folder / name).resolve())
