"""The questions that `init` and `setup` ask, and the site file that their answers give.

`QUESTIONS` lists a `SetupQuestion` for each field of `Answers` that is asked, so the terminal and the phone ask the
same. A `SiteDraft` turns answers into a new site file or into changes to an existing one, checks that it loads, and
saves it. A `KitDraft` starts from the box and the kit of an earlier campaign.
"""

from ...config.answers import Answers, temperature_inputs
from .draft import SiteDraft
from .kit_draft import MOUNTING_ANSWERS, KitDraft
from .questions import QUESTIONS, InvalidAnswer, SetupQuestion, parse_number_answer

__all__ = [
    "MOUNTING_ANSWERS",
    "QUESTIONS",
    "Answers",
    "InvalidAnswer",
    "KitDraft",
    "SetupQuestion",
    "SiteDraft",
    "parse_number_answer",
    "temperature_inputs",
]
