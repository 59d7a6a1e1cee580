"""The customer's statement, the report's answer, a weather service's file, and PDF."""

import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from heatclamp.common.errors import InputError
from heatclamp.config import DAY_MS, to_epoch_ms
from heatclamp.simulators.loads import constant_load

from browser import document_text, open_page
from logs import csv_text, format_minute
from scenarios import close_past_periods
from sites import JANUARY_MS, export_rows, fill_store, heatclamp, invoke, invoke_json, make_site

HOUR_KWH = 515.18
NOVEMBER = "--from", "2025-11", "--to", "2025-12"
MARKUP = "<img src=x onerror=alert(1)> {{ 7*7 }} & Söhne " * 12
POINT = "max_gap_s = 1800\ncontract = { capacity_kw = 500, target_delta_t_k = 35 }"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The last two days of October at half the load, and the first ten of November, in Vienna."""
    customer = '[customer]\nname = "Huber"\naddress = "Mill Lane 1"\n[customer.points.p1]\nplace = "Boiler room"'
    site = make_site(tmp_path_factory.mktemp("site"), site='timezone = "Europe/Vienna"', point=POINT, more=customer)
    november_ms = to_epoch_ms(datetime.fromisoformat("2025-11-01T00:00+01:00"))
    fill_store(site, 2 * 86_400 - 0.001, 172_799.999 / 288, november_ms - 2 * DAY_MS, constant_load(0.5, 90, 60))
    fill_store(site, 10 * 86_400, 600, november_ms, constant_load(1, 90, 60))
    close_past_periods(site)
    return site


def test_the_statement(site, tmp_path):
    result = invoke_json("statement", "-c", site.path, *NOVEMBER, "-o", tmp_path / "s.html")
    kwh = [period["heat_kwh"] / HOUR_KWH for period in (result, result["at_start"], result["at_end"], result["before"])]
    assert kwh == pytest.approx([240, 24, 264, 24], rel=3e-3)
    assert result["before"]["start"] == "2025-09-30T22:00:00.000Z"
    assert result["measured_s"] == pytest.approx(864_000)
    with open_page((tmp_path / "s.html").as_uri(), width=380) as page:
        page.wait_for_selector("#bars .point", state="attached")
        bars = page.evaluate("document.getElementById('bars').data[0].y")
        assert bars == pytest.approx([12.364] * 10, rel=3e-3)
        assert page.evaluate("document.documentElement.scrollWidth") == 380
        text = re.sub(r"\s+", " ", page.inner_text("body"))
    for expected in (
        "2025-11-01 to 2025-11-30",
        "Huber Address Mill Lane 1 Place Boiler room",
        "123.6 ± 2.5 MWh",
        "10 of 30 days",
        "(2025-10-01 to 2025-10-31); measured on 2 of 31 days",
        "30.0 K; the target of at least 35 K is not met",
        "500 kW; the highest hour used 103 % of it, and 240 h lay above it",
        "no billing meter",
    ):
        assert expected in text


@pytest.mark.parametrize(("unit", "result"), [("GJ", "445,1 ± 9,0 GJ"), ("kwh", "123600 ± 2500 kWh")])
def test_the_statement_in_german_and_other_units(site, tmp_path, unit, result):
    invoke("statement", "-c", site.path, *NOVEMBER, "--lang", "de", "--unit", unit, "-o", tmp_path / "s.html")
    text = document_text(tmp_path / "s.html")
    assert result in text
    assert "10 von 30 Tagen" in text
    assert re.findall(r"\b(the|of|heat)\b", text) == []


@pytest.mark.parametrize(
    ("start", "end", "before"),
    [
        ("2025-11-03", "2025-11-05", "2025-10-31T23:00"),
        ("2025-11-01", "2025-11-08", "2025-10-24T22:00"),  # across the change of the clocks
        ("2025-11", "2026-02", "2025-07-31T22:00"),
    ],
)
def test_the_period_before(site, tmp_path, start, end, before):
    result = invoke_json("statement", "-c", site.path, "--from", start, "--to", end, "-o", tmp_path / "s.html")
    assert result["before"]["start"].startswith(before)


def test_a_report_says_how_much_of_its_period_was_measured(site, tmp_path):
    invoke("report", "-c", site.path, *NOVEMBER, "-o", tmp_path / "a.html")
    invoke("replay", site.state_dir, *NOVEMBER, "--report", tmp_path / "b.html")
    for name in ("a.html", "b.html"):
        text = document_text(tmp_path / name)
        assert "10 of 30 days (33.3 %) Missing 0 s Before or after the recording 20.0 d State 20.0 d missing" in text


def test_months_are_exported_with_their_local_date(site):
    assert [(row["start"][:13], row["local_date"]) for row in export_rows(site, "monthly")][1] == (
        "2025-10-31T23",
        "2025-11-01",
    )


@pytest.mark.long
@pytest.mark.parametrize("language", ["en", "de"])
def test_the_fullest_statement_stays_on_one_page(tmp_path, language):
    site = make_site(tmp_path, name="<b>" + "W" * 50, point=POINT + '\ncounter = "clamp1.volume"')
    for day, supply_c, return_c in ((0, 6, 12), (1, 90, 60), (1.05, 6, 12), (2, 6, 12)):
        fill_store(
            site,
            3000 if supply_c > 50 else 60_000,
            600,
            JANUARY_MS + round(day * DAY_MS),
            constant_load(1, supply_c, return_c),
        )
    (tmp_path / "c.toml").write_text(
        "".join(f'{key} = "{MARKUP}"\n' for key in ("name", "address", "place", "operator"))
    )
    flags = "--from", "2026-01-16", "--offset", "1s", "--lang", language, "--customer", tmp_path / "c.toml"
    result = invoke_json("statement", "-c", site.path, *flags, "-o", tmp_path / "s.pdf")
    (page, _) = document_text(tmp_path / "s.pdf").split("\f")
    assert result["kind"] == "cooling"
    assert result["file"] == str(tmp_path / "s.pdf")
    assert "<img src=x onerror" in page
    assert re.search(r"Jan 17|17\.01\. ", page)  # the chart was drawn


def test_without_chromium_the_html_is_written(site, tmp_path):
    process = heatclamp(
        "report", "-c", site.path, "--totals-only", "-o", tmp_path / "r.pdf", env={"PATH": str(tmp_path)}
    )
    assert "a PDF needs Chromium" in process.stderr
    assert f"Wrote {tmp_path / 'r.html'}" in process.stdout
    assert [path.name for path in tmp_path.iterdir()] == ["r.html"]


def test_one_file_of_details_serves_all_documents_under_either_flag(site, tmp_path):
    (details := tmp_path / "details.toml").write_text('customer = "Meier"\ntester = "K. L."')
    readings = "--reading", "2025-11-02 08:00=1000", "--reading", "2025-11-02 18:00=6152", "--reference-unit", "kWh"
    for command in (
        ["report", "--totals-only", "--details", "--customer", details, "-o"],
        ["statement", "--customer", details, "-o"],
        ["verify", *readings, "--customer", details, "--report"],
        ["verify", *readings, "--details", details, "--report"],
    ):
        invoke(*command, tmp_path / "d.html", "-c", site.path)
        assert "Customer Meier Address Mill Lane 1" in document_text(tmp_path / "d.html")


def air_c(hour):
    """Each day is 1 K colder than the one before, from 7 °C on."""
    return 7.0 - hour // 24


@pytest.fixture(scope="module")
def heat_log(tmp_path_factory):
    """150 kW at 0 °C and 10 kW more for each kelvin colder, as a day's mean. From 06:00 to 08:00, 44 kW more."""

    def flow_m3h(minute):
        return round((150 - 10 * air_c(minute // 60) + (44 if 360 <= minute % 1440 < 480 else -4)) / 34.3453, 4)

    path = tmp_path_factory.mktemp("log") / "heat.csv"
    path.write_text(
        csv_text(
            {"flow [m3/h]": flow_m3h, "supply": 90, "return": 60},
            range(0, 14 * 1440, 10),
            lambda minute: format_minute(minute - 660),
        )
    )
    return path


def weather(header, row, step_h=1, hours=14 * 24):
    start = datetime.fromtimestamp(JANUARY_MS / 1000, UTC)
    return "\n".join([header, *(row(start + timedelta(hours=at), air_c(at)) for at in range(0, hours, step_h)), ""])


SERVICES = {
    "DWD": weather(
        "STATIONS_ID;MESS_DATUM;QN_9;TT_TU;RF_TU;eor",
        lambda at, t_c: f"   433;{at:%Y%m%d%H};    3;{-999 if at.hour == 5 else t_c:6.1f};  85.0;eor",
    ),
    "DWD, days": weather(
        "STATIONS_ID;MESS_DATUM;QN_4; TMK; UPM; TXK; TNK;eor",
        lambda at, t_c: f"433;{at:%Y%m%d};3;{t_c};80;9;-9;eor",
        24,
    ),
    "GeoSphere": weather("time,station,tl,rf", lambda at, t_c: f"{at:%Y-%m-%dT%H:%M}+00:00,105,{t_c},80"),
    "Open-Meteo": weather(
        "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n48.2,16.4,190.0,0,GMT,GMT\n\n"
        "time,temperature_2m (°F),dew_point_2m (°F)",
        lambda at, t_c: f"{at:%Y-%m-%dT%H:%M},{t_c * 1.8 + 32:.1f},20.1",
    ),
    "Meteostat": weather("date,tavg,tmin,tmax,prcp", lambda at, t_c: f"{at:%Y-%m-%d},{t_c},{t_c - 3},{t_c + 3},0", 24),
    "by hand": weather(
        "Datum;Uhrzeit;Lufttemperatur", lambda at, t_c: f"{at:%d.%m.%Y;%H:%M};{t_c}".replace(".0\n", ",0")
    ),
}


def run_sizing(heat_log, tmp_path, *flags, service="Meteostat"):
    (tmp_path / "weather.csv").write_text(SERVICES.get(service, service))
    return invoke_json(
        "replay", heat_log, "--weather", tmp_path / "weather.csv", "--report", tmp_path / "r.html", *flags
    )


@pytest.mark.parametrize("service", SERVICES)
def test_a_weather_services_file_gives_the_signature(heat_log, tmp_path, service):
    signature = run_sizing(heat_log, tmp_path, "--design-outdoor", -12, service=service)["signature"]
    assert signature["slope_kw_k"] == pytest.approx(10, rel=5e-3)
    assert signature["design_kw"] == pytest.approx(270, rel=5e-3)


@pytest.mark.parametrize(
    ("capacity_kw", "verdict", "words"),
    [(500, "enough", "are enough"), (330, "open", "may not be enough"), (250, "too small", "are too little")],
)
def test_the_report_opens_with_its_answer(heat_log, tmp_path, capacity_kw, verdict, words):
    result = run_sizing(heat_log, tmp_path, "--design-outdoor", -12, "--capacity", capacity_kw)
    low, peak, high = (result["signature"][f"design_peak{end}_kw"] for end in ("_low", "", "_high"))
    assert low < 314 < high
    assert peak == pytest.approx(314, rel=0.04)
    assert result["sizing"]["verdict"] == verdict
    assert re.search(
        rf"^.{{0,130}} At −12 °C, expect a peak of about 3\d0 kW[^.]*{words}", document_text(tmp_path / "r.html")
    )


def test_the_report_says_what_it_lacks(site, heat_log, tmp_path):
    lacking = invoke_json("report", "-c", site.path, "--totals-only", "-o", tmp_path / "r.html")["points"]["p1"][
        "sizing"
    ]
    assert [text.partition(" is lacking")[0] for text in lacking["lacking"]] == [
        "The outdoor temperature",
        "The design temperature",
    ]
    assert "cannot be determined from this data. The highest hour measured was 517 ± 11 kW, of 500" in document_text(
        tmp_path / "r.html"
    )
    short = run_sizing(
        heat_log, tmp_path, "--design-outdoor", -12, service=weather("date,tavg", "{:%F},{}".format, 24, 96)
    )
    assert "and has 4" in short["sizing"]["lacking"][0]
    assert "lacks 10 of the 14 days" in short["warnings"][0]


def test_a_store_gets_its_outdoor_temperature_from_the_file(site, tmp_path):
    days = np.datetime64("2025-10-25") + np.arange(30)
    (tmp_path / "w.csv").write_text("date,tavg\n" + "".join(f"{day},{at}\n" for at, day in enumerate(days)))
    flags = "--totals-only", "--weather", tmp_path / "w.csv", "-o", tmp_path / "r.html"
    assert invoke_json("report", "-c", site.path, *NOVEMBER, *flags)["points"]["p1"][
        "t_outdoor_mean_c"
    ] == pytest.approx(11.5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (weather("time,temp north,temp south", "{0:%F %R},{1},{1}".format), "several columns could be"),
        (weather("time,rain", "{:%F %R},{}".format), "no column is named as"),
        (weather("time,temp", lambda at, t_c: f"{at:%F %R},{t_c + 273.15}"), "give --weather-unit"),
        (weather("time,station,temp", "{0:%F %R},Linz,{1}\n{0:%F %R},Wels,{1}".format), "--weather-column: Linz, Wels"),
        (weather("STATION,NAME,DATE,TAVG", "USW1,CHICAGO,{:%F},{}".format, 24), "does not say the unit of TAVG"),
        (weather("time,temp,rain", "{:%F %R},,{}".format), "temp has no readings"),
        (weather("time,temp", "{:%F %R},-999".format), "temp has no readings"),
        ("", "empty"),
    ],
)
def test_a_weather_file_that_is_in_doubt(heat_log, tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        run_sizing(heat_log, tmp_path, service=text)
