"""Notes and small calculations beside a table are no part of it."""

import pytest

from logs import HEAT_KWH, PLAIN_COLUMNS, csv_text, flow_m3h, return_c, run_json, supply_c

CONSTANTS = ["density,985,kg/m3", "cp,4.18,kJ/kg K"]


def beside(text, notes, gap=",,", is_left=False):
    """Return a table with a note of three cells beside each of its first rows."""
    lines = text.splitlines()
    pairs = zip(lines, notes + [",,"] * len(lines), strict=False)
    return "".join(gap.join(pair[::-1] if is_left else pair) + "\n" for pair in pairs)


def test_a_workbook_with_constants_beside_its_header(faults):
    assert run_json("replay notes_beside.xlsx")["heat_kwh"] == pytest.approx(116.9, abs=0.05)


@pytest.mark.parametrize(
    "text",
    [
        beside(csv_text(PLAIN_COLUMNS), CONSTANTS, gap=","),
        beside(csv_text(PLAIN_COLUMNS), CONSTANTS, is_left=True),
        beside(csv_text(PLAIN_COLUMNS), ["checked on,15.01.2026,", ",,", "Total,163.4,kWh", "Average,81.7,kW"]),
        "Substation,North,,,,,,\n" + beside(csv_text(PLAIN_COLUMNS), CONSTANTS),
        beside(
            csv_text({"flow": flow_m3h, "supply": supply_c, "return": return_c}).replace("\n", "\n,m3/h,°C,°C\n", 1),
            CONSTANTS,
        ),
    ],
    ids=["no gap", "on the left", "totals", "under a title", "beside the units"],
)
def test_the_table_is_read_as_without_them(replay, text):
    result = replay(text)
    assert result["heat_kwh"] == pytest.approx(HEAT_KWH, rel=2e-5)
    assert result["samples"] == 25
