"""A doubt is told by its kind, whatever words the names of columns and files hold."""

import re

from heatclamp.analysis.importers.series import Doubt

from logs import PLAIN_COLUMNS, csv_text, flow_m3h, return_c, supply_c
from prerequisites import ROOT


def test_every_doubt_has_a_rule():
    source = "".join(path.read_text() for path in (ROOT / "analysis").rglob("*.py"))
    assert set(Doubt.__members__) - set(re.findall(r"\bDoubt\.(\w+)", source)) == set()


def candidates_for_supply(message):
    return re.findall(r"(?m)^    (.+?)  ", message.partition("give --supply COLUMN")[2].partition("give --")[0])


def test_only_a_warmer_return_offers_the_pair_swapped(replay):
    swapped = {"flow [m3/h]": flow_m3h, "supply": return_c, "return": supply_c}
    assert candidates_for_supply(replay(csv_text(swapped))) == ["supply", "return"]
    columns = {"DHW flow [m3/h]": flow_m3h, "towel warmer supply": supply_c, "return": return_c}
    columns["DHW return"] = return_c
    assert candidates_for_supply(replay(csv_text(columns))) == ["towel warmer supply"]


def test_a_damaged_file_in_a_folder_is_refused_whatever_its_name(replay):
    files = {"logs/a.csv": csv_text(PLAIN_COLUMNS), "logs/no rows.parquet": b"PAR1 and no more"}
    assert "cut off or damaged" in replay(files)
