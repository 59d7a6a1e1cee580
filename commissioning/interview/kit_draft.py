"""The site file of a kit's next campaign, while it is not saved yet."""

import re
from collections.abc import Iterable, Mapping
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

    def __init__(
        self, path: Path, kit: Path, state_dir: str | None = None, point_names: Mapping[str, str] | None = None
    ) -> None:
        """`point_names` keeps only these points, under new names. Raise InputError if `kit` cannot be used."""
        super().__init__(path, edits_existing=False)
        if path.exists() and kit.exists() and path.samefile(kit):
            self.old_text, _ = read_toml_text(path)
        document = box_and_kit(read_site_document(kit))
        if point_names:
            _keep_points(document, point_names)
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
        text, mounting = self._kit_text, {field: getattr(answers, field) for field in MOUNTING_ANSWERS}
        for point in self.points[1:]:
            editor = self._editor_of(text, point, is_mounted=False)
            of_point = replace(editor.current_answers, **mounting)
            text = editor.apply_answers(text, of_point, *self._profiles(of_point), has_history=False)
        # The whole kit has moved, so a new address is that of all points on the bus.
        editor = self._editor_of(text, self.points[0], is_mounted=False)
        text = editor.apply_answers(text, answers, *self._profiles(answers), has_history=False)
        guessed = [field for field, value in mounting.items() if value is None]
        return (
            re.sub(rf"(?m)^(?:{'|'.join(guessed)}) = .*", rf"\g<0>  # not stated{GUESS_REMARK}", text)
            if guessed
            else text
        )


def _keep_points(document: dict[str, Any], names: Mapping[str, str]) -> None:
    """Keep only some points, under new names. A device that only the others read goes too."""

    def devices_of(points: Iterable[dict[str, Any]]) -> set[str]:
        values = (value for point in points for value in point.values() if isinstance(value, str))
        return {value.strip().rpartition(".")[0] for value in values}

    used_before = devices_of(document["points"].values())
    document["points"] = {new: document["points"][old] for old, new in names.items()}
    for device in used_before - devices_of(document["points"].values()):
        document["devices"].pop(device, None)


def _find_profiles(document: dict[str, Any], old_folder: Path, new_folder: Path) -> None:
    """Make the path of each custom profile absolute, if it lies beside the old file and not beside the new one."""
    for device in document["devices"].values():
        name = device["profile"]
        if name not in shipped_profiles() and (old_folder / name).is_file() and not (new_folder / name).is_file():
            device["profile"] = str((old_folder / name).resolve())
