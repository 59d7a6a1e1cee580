"""The questions that `init` and `setup` ask, and the site file that their answers give.

`QUESTIONS` lists a `SetupQuestion` for each field of `Answers` that is asked, so the terminal and the phone ask the
same. A `SiteDraft` turns answers into a new site file or into changes to an existing one, checks that it loads, and
saves it. A `KitDraft` starts from the box and the kit of an earlier campaign, and a `NewPointDraft` adds a point.
`campaign_keys` adds the customer and his billing meter.
"""

from ...config.answers import Answers, temperature_inputs
from .campaign import campaign_answers, campaign_key_paths, campaign_keys, energy_register, keys_of_other_flow_meter
from .draft import SiteDraft, is_placeholder
from .kit_draft import MOUNTING_ANSWERS, KitDraft
from .point_draft import NewPointDraft
from .questions import (
    CAMPAIGN_QUESTIONS,
    MAX_ANSWER_LENGTH,
    QUESTIONS,
    WIRED_METER_QUESTIONS,
    InvalidAnswer,
    SetupQuestion,
    parse_number_answer,
    size_problems,
)

__all__ = [
    "CAMPAIGN_QUESTIONS",
    "MAX_ANSWER_LENGTH",
    "MOUNTING_ANSWERS",
    "QUESTIONS",
    "WIRED_METER_QUESTIONS",
    "Answers",
    "InvalidAnswer",
    "KitDraft",
    "NewPointDraft",
    "SetupQuestion",
    "SiteDraft",
    "campaign_answers",
    "campaign_key_paths",
    "campaign_keys",
    "energy_register",
    "is_placeholder",
    "keys_of_other_flow_meter",
    "parse_number_answer",
    "size_problems",
    "temperature_inputs",
]
