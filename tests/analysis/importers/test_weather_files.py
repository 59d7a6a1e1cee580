"""Weather files whose column of text makes them look like a long file."""

from pathlib import Path

import pytest

from logs import run_json

FAULTS = Path(__file__).with_name("faults")
HEADER, *ROWS = (FAULTS / "weather_station_name.csv").read_text().splitlines()


def replay_with(tmp_path, rows, flags=""):
    (tmp_path / "w.csv").write_text("\n".join([HEADER, *rows, ""]))
    return run_json(f"replay {FAULTS / 'ten_days.csv'} --weather {tmp_path / 'w.csv'} --weather-unit C {flags}")


@pytest.mark.parametrize("flags", ["", "--weather-column temperature", "--weather-column 'Hill Farm'"])
def test_a_stations_name_in_each_row(tmp_path, flags):
    assert replay_with(tmp_path, ROWS, flags)["signature"]["slope_kw_k"] == pytest.approx(6.0, abs=0.05)


def test_the_state_of_the_sky_in_each_row(tmp_path):
    rows = [row.replace("Hill Farm", ("clear", "rain", "snow")[index // 3 % 3]) for index, row in enumerate(ROWS)]
    assert replay_with(tmp_path, rows)["signature"]["slope_kw_k"] == pytest.approx(6.0, abs=0.05)


@pytest.mark.parametrize("minute", ["00", "10"])
def test_two_stations_are_not_joined(tmp_path, minute):
    rows = ROWS + [row.replace(":00,Hill Farm", f":{minute},Valley") for row in ROWS]
    assert "--weather-column: Hill Farm, Valley" in replay_with(tmp_path, rows, "--weather-column temperature")


def test_two_stations_of_one_name_are_refused(tmp_path):
    assert "as two stations would" in replay_with(tmp_path, ROWS + [row.rpartition(",")[0] + ",20" for row in ROWS])
