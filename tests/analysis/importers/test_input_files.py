"""Several files, channels with times of their own, long files, several meters, and volumes that are counted."""

import io
import zipfile

import numpy as np
import pytest

from heatclamp.analysis.importers.tables import input_files

from logs import (
    HEAT_KWH,
    MINUTES,
    PLAIN_COLUMNS,
    csv_text,
    flow_m3h,
    format_minute,
    heat_kwh,
    power_kw,
    return_c,
    supply_c,
)

EXACT_HEAT, APPROXIMATE_HEAT = pytest.approx(HEAT_KWH, rel=2e-5), pytest.approx(HEAT_KWH, rel=3e-4)
FLOW, PAIR = {"flow [m3/h]": flow_m3h}, {"supply": supply_c, "return": return_c}
EACH_MINUTE = [minute - 0.4 for minute in range(123)]


def zipped(files):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


def test_files_in_sequence_that_overlap_and_differ(replay, pieces):
    german = {"Rücklauf": return_c, "Vorlauf": supply_c, "Durchfluss [l/h]": lambda minute: 1000 * flow_m3h(minute)}
    files = {
        "b.csv": csv_text(PLAIN_COLUMNS, MINUTES[:12]),
        "a.csv": "Titel\n" + csv_text(german, MINUTES[:8:-1], separator=";"),
    }
    result = replay(files | {"a.csv": files["a.csv"].encode("cp1252")})
    assert result["heat_kwh"] == EXACT_HEAT
    assert result["samples"] == 25


def test_a_folder_and_a_zip_with_other_things_in_them(replay):
    files = {"flow.csv": csv_text(FLOW), "t/1.csv": csv_text(PAIR, MINUTES[:9]), "t/2.csv": csv_text(PAIR, MINUTES[9:])}
    files |= {"notes.txt": "Clamped by the door.\n", "photo.jpg": "x", "__MACOSX/._flow.csv": "\0\5"}
    result = replay({"all.zip": zipped({f"../{name}": text for name, text in files.items()})})
    assert result["heat_kwh"] == EXACT_HEAT
    assert result["warnings"] == ["all.zip/../notes.txt holds no table, and is left out"]
    assert replay({f"folder/{name.replace('/', '')}": text for name, text in files.items()})["heat_kwh"] == EXACT_HEAT


def test_limits_of_the_input_files(replay, monkeypatch):
    monkeypatch.setattr(input_files, "MAX_FILES", 3)
    assert "over 3 files" in replay({f"many/{number}.csv": csv_text(PLAIN_COLUMNS) for number in range(4)})
    assert "which is too much" in replay({"bomb.zip": zipped({"zeros.csv": bytes(200 * 2**20)})})
    nested = zipped({"log.csv": csv_text(PLAIN_COLUMNS)})
    for _ in range(9):
        nested = zipped({"inner.zip": nested})
    assert "zip files deep" in replay({"deep.zip": nested})


def test_temperatures_are_interpolated_to_the_flows_times(replay, pieces):
    result = replay({"flow.csv": csv_text(FLOW), "t.csv": csv_text(PAIR, EACH_MINUTE[::-1])})
    assert result["heat_kwh"] == APPROXIMATE_HEAT
    assert result["samples"] == 25
    assert result["warnings"] == []


def test_but_never_across_a_gap(replay, pieces):
    minutes = [minute for minute in EACH_MINUTE if not 41 < minute < 79]
    result = replay({"flow.csv": csv_text(FLOW), "t.csv": csv_text(PAIR, minutes)})
    assert result["heat_kwh"] == pytest.approx(heat_kwh(MINUTES[:9]) + heat_kwh(MINUTES[16:]), rel=3e-4)
    assert result["missing_s"] == 2400
    assert "7 of the flow's 25 rows have no supply and return" in result["warnings"][0]


@pytest.mark.parametrize("offset", ["t.csv=-3h", "t=-03:00:00", "temperatures=-179min60s", "flow=+10800"])
def test_a_clock_that_is_off(replay, offset):
    files = {"flow.csv": csv_text(FLOW), "t.csv": csv_text(PAIR, time=lambda minute: format_minute(minute + 180))}
    assert "share no time; check the files, --timezone and --offset" in replay(files)
    assert replay(files, f"--offset {offset}")["heat_kwh"] == EXACT_HEAT
    assert "neither a file in use" in replay(files, "--offset other.csv=1h")


def test_one_file_with_a_zone_and_one_without(replay):
    files = {
        "flow.csv": csv_text(FLOW, time=lambda at: f"{format_minute(at)}Z"),
        "t.csv": csv_text(PAIR, time=lambda at: format_minute(at + 60)),
    }
    assert "give --timezone" in replay(files)
    assert replay(files, "--timezone Europe/Vienna")["heat_kwh"] == EXACT_HEAT


def test_files_of_one_day_show_the_order_of_the_date_together(replay):
    def us_time(minute):
        return format_minute(minute - 9 * 1440 + 720, "%m/%d/%Y %H:%M")

    files = {
        "1.csv": csv_text(PLAIN_COLUMNS, MINUTES[:12], us_time),
        "2.csv": csv_text(PLAIN_COLUMNS, MINUTES[12:], us_time),
    }
    result = replay(files)
    assert result["heat_kwh"] == EXACT_HEAT
    assert result["start"] == "2026-01-06T23:00:00.000Z"


def test_two_meters_in_two_files_are_not_joined(replay):
    files = {
        "north.csv": csv_text(PLAIN_COLUMNS),
        "south.csv": csv_text(PLAIN_COLUMNS | {"flow [m3/h]": 4.0, "supply": 70.0, "return": 50.0}),
    }
    assert "north:flow [m3/h] or south:flow [m3/h] could each be the flow" in replay(files)
    assert replay(files, "--flow north:flow")["heat_kwh"] == EXACT_HEAT
    assert "as two meters would" in replay(files, "--flow '*:flow*' --supply '*:supply' --return '*:return'")


def test_a_file_for_each_channel_with_a_column_called_value(replay):
    files = {
        f"t/{name}.csv": csv_text({"value": of})
        for name, of in (("flow", flow_m3h), ("supply", supply_c), ("return", return_c))
    }
    assert replay(files, "--flow-unit m3/h")["heat_kwh"] == EXACT_HEAT


def test_a_column_that_is_renamed_is_joined_on_request(replay):
    files = {
        "1.csv": csv_text({"a": flow_m3h} | PAIR, MINUTES[:9]),
        "2.csv": csv_text({"b": flow_m3h} | PAIR, MINUTES[9:]),
    }
    assert replay(files, "--flow 'a|b' --flow-unit m3/h")["heat_kwh"] == EXACT_HEAT
    assert "flow is taken from only 1 of the 2 files" in replay(files, "--flow a --flow-unit m3/h")["warnings"][0]


def long_rows(series, format_row):
    return [format_row(name, minute, of(minute)) for name, (of, minutes) in series.items() for minute in minutes]


SERIES = {
    "q": (flow_m3h, MINUTES),
    "door": (lambda _: "open", [3, 50]),
    "t1": (supply_c, EACH_MINUTE),
    "t2": (return_c, EACH_MINUTE),
}


@pytest.mark.long
@pytest.mark.parametrize(
    ("header", "format_row"),
    [
        ("entity_id,state,last_changed", lambda name, at, value: f"sensor.{name},{value},{format_minute(at)}Z"),
        (
            "Zeit;Datenpunkt;Wert;Einheit",
            lambda name, at, value: (
                f"{format_minute(at)};{name};{str(value).replace('.', ',')};{'m³/h' if name == 'q' else '°C'}"
            ),
        ),
        (
            "#group,false,false,true,false,false,true,true,true\n,result,table,_start,_time,_value,_field,_measurement,host",
            lambda name, at, value: f",,{len(name)},{format_minute(0)}Z,{format_minute(at)}Z,{value},{name},heat,box",
        ),
    ],
    ids=["Home Assistant", "with units", "InfluxDB"],
)
def test_long_files(replay, pieces, header, format_row):
    text = "\n".join([header, *long_rows(SERIES, format_row), ""])
    assert "t2" in replay(text)
    result = replay(text, "--flow q --supply t1 --return t2" + " --flow-unit m3/h" * ("Einheit" not in header))
    assert result["heat_kwh"] == APPROXIMATE_HEAT
    assert result["warnings"] == []


def test_unavailable_is_a_break(replay):
    series = SERIES | {
        "t2": (
            lambda minute: "unavailable" if 45 < minute < 46 else return_c(minute),
            [at for at in EACH_MINUTE if not 46 < at < 79],
        )
    }
    text = "\n".join(
        [
            "entity_id,state,last_changed",
            *long_rows(series, lambda name, at, value: f"{name},{value},{format_minute(at)}"),
            "",
        ]
    )
    assert replay(text, "--flow q --supply t1 --return t2 --flow-unit m3/h --max-gap 2200")["missing_s"] == 2400


def two_meters(key, names, is_sorted, shift=0):
    first = csv_text({key: names[0]} | PLAIN_COLUMNS).splitlines()
    other = csv_text(
        {key: names[1]} | PLAIN_COLUMNS | {"flow [m3/h]": lambda minute: 2 * flow_m3h(minute)},
        time=lambda at: format_minute(at + shift),
    )
    rows = first[1:] + other.splitlines()[1:]
    return "\n".join([first[0], *(sorted(rows) if is_sorted else rows), ""])


@pytest.mark.parametrize(
    "text",
    [
        two_meters("meter", ["A", "B"], False, 500),
        two_meters("x", ["A", "B"], True, 2),
        two_meters("x", ["A", "B"], False),
        two_meters("Serial no", [4711, 815], True, 1),
        two_meters("x", [7, 9], True),
    ],
    ids=range(5),
)
def test_several_meters(replay, text):
    assert "names 2 meters; give --meter" in replay(text)
    points = replay(text, "--meter all")["points"]
    assert sorted(point["heat_kwh"] for point in points.values()) == pytest.approx([HEAT_KWH, 2 * HEAT_KWH], rel=2e-5)
    assert replay(text, f"--point {min(points, key=lambda name: points[name]['heat_kwh'])}")["heat_kwh"] == EXACT_HEAT


@pytest.mark.parametrize(("encoding", "separator"), [("utf-16", "\t"), ("cp1252", ";"), ("utf-8-sig", "|")])
def test_long_files_and_several_meters_as_people_save_them(replay, encoding, separator):
    def saved(text):
        return {"log.csv": f"Übergabe Süd\r\n\r\n{text.replace(',', separator)}".encode(encoding)}

    rows = long_rows(SERIES, lambda name, at, value: f"{format_minute(at)},{name},{value}")
    flags = "--flow q --supply t1 --return t2 --flow-unit m3/h"
    assert replay(saved("\r\n".join(["time,name,value", *rows, ""])), flags)["heat_kwh"] == APPROXIMATE_HEAT
    meters = two_meters("meter", ["Haus Süd", "Haus Nord"], True, 2).replace("Haus Süd", "Haus\xa0Süd", 1)
    assert replay(saved(meters), "--meter 'Haus Süd'")["heat_kwh"] == EXACT_HEAT


def test_a_meter_that_begins_far_down_the_file(replay, monkeypatch):
    monkeypatch.setattr("heatclamp.analysis.importers.series.catalogue._MIN_PREVIEW_ROWS", 20)
    monkeypatch.setattr("heatclamp.analysis.importers.series.catalogue._MAX_PREVIEW_ROWS", 20)
    assert "names 2 meters" in replay(two_meters("device", ["A", "B"], False))
    assert "as two meters would" in replay(two_meters("x", ["A", "B"], False))
    assert replay(two_meters("x", ["A", "B"], False), "--meter-column x --meter A")["heat_kwh"] == EXACT_HEAT


def test_an_exchanged_meter_and_times_without_seconds_are_one_meter(replay):
    assert replay(csv_text({"serial": lambda minute: 4711 + (minute > 50)} | PLAIN_COLUMNS))["heat_kwh"] == EXACT_HEAT
    cut_off = csv_text(
        PLAIN_COLUMNS, [step / 3 for step in range(361)], lambda minute: format_minute(minute, "%d.%m.%Y %H:%M")
    )
    assert replay(cut_off)["heat_kwh"] == APPROXIMATE_HEAT


def test_a_measurement_in_an_odd_spelling_names_no_meters(replay):
    bracketed = {"Outdoor [°C]": lambda minute: f"({minute % 15 / 10})"}
    assert replay(csv_text(PLAIN_COLUMNS | bracketed))["heat_kwh"] == EXACT_HEAT


def volume_m3(minute):
    return (2.4 * minute + 0.3 * 21 * (1 - np.cos(minute / 21))) / 60


@pytest.mark.parametrize(
    ("name", "of", "flags"),
    [
        ("Volume [m³]", lambda minute: 900 + volume_m3(minute), ""),
        ("Volume [l]", lambda minute: int(1000 * (volume_m3(minute) + 8) % 10_000), ""),
        ("Volume [m³]", lambda minute: "" if minute == 50 else volume_m3(minute) + 500 * (minute > 70), ""),
        ("Counts", lambda minute: int(400 * volume_m3(minute)), "--flow Counts --flow-unit '400 imp/m3'"),
        (
            "Counts",
            lambda minute: round(1000 * (volume_m3(minute + 0.5) - volume_m3(minute - 0.5))),
            "--flow Counts --flow-unit l/pulse",
        ),
    ],
    ids=["register", "that runs over", "that is exchanged", "a total of pulses", "pulses in each row"],
)
def test_a_counted_volume(replay, pieces, name, of, flags):
    result = replay(csv_text({name: of} | PAIR, range(121)), flags)
    assert result["heat_kwh"] == pytest.approx(HEAT_KWH, rel=1.5e-3)
    assert result["missing_s"] == 0


def test_counts_that_do_not_show_their_kind(replay):
    text = csv_text({"n": 20} | PAIR)
    assert "give --flow-counts" in replay(text, "--flow n --flow-unit '10 l'")
    assert replay(text, "--flow n --flow-unit '10 l' --flow-counts step")["volume_m3"] == pytest.approx(4.8)


@pytest.mark.parametrize(
    ("minutes", "missing_s"),
    [
        ([*np.arange(0, 20, 0.25), *range(20, 125, 5)], 0),
        ([*np.arange(0, 20, 0.25), *range(20, 60, 5), *range(90, 125, 5)], 2100),
        ([*np.arange(0, 20, 0.25), 45, 50, 80, *np.arange(100, 120.1, 0.25)], 80.25 * 60),
        ([*range(-300, 100, 5), *np.arange(100, 104, 0.25), *np.arange(116, 120.1, 0.25)], 12.25 * 60),
    ],
    ids=["slower", "with a gap", "stray rows in a gap", "faster, with a gap"],
)
def test_the_gap_limit_follows_the_interval(replay, pieces, minutes, missing_s, request):
    assert replay(csv_text(PLAIN_COLUMNS, [float(minute) for minute in minutes]))["missing_s"] == pytest.approx(
        missing_s
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            csv_text(
                PLAIN_COLUMNS, range(1200), lambda at: format_minute(at) if at < 450 else format_minute(at, "%j %H%M")
            ),
            "most rows have no time",
        ),
        (
            csv_text(PLAIN_COLUMNS | {"supply": lambda at: 75.5 if at < 30 else "75,5,1"}, separator=";"),
            "numbers that cannot be read",
        ),
        (
            csv_text({"flow [m3/h]": 2.0, "supply [°C]": lambda at: 75.0 if at < 30 else 750.0, "return [°C]": 45.0}),
            "most rows are impossible",
        ),
        (csv_text(PLAIN_COLUMNS, [hour * 60 + at for hour in range(9) for at in (0, 1, 2)]), "give --max-gap"),
        (csv_text(PLAIN_COLUMNS, time=lambda at: format_minute(at, "%d.%m.%Y")), "has only the date"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_misread_file_ends_with_its_cause(replay, text, cause):
    assert cause in replay(text)


def test_an_outage_a_footer_and_chilled_water_are_no_misreading(replay):
    failed_sensor = replay(
        csv_text(PLAIN_COLUMNS | {"return": lambda minute: return_c(minute) if minute <= 30 else "Err"})
    )
    assert failed_sensor["heat_kwh"] == pytest.approx(heat_kwh(MINUTES[:7]), rel=2e-5)
    assert replay(csv_text(PLAIN_COLUMNS) + "Mean,2.4,75,45\nEnd of export,,,\n")["warnings"] == []
    chilled = replay(csv_text(PLAIN_COLUMNS | {"supply": lambda at: 6 + at / 500, "return": lambda at: 12 + at / 900}))
    assert chilled["cooling_kwh"] > 30
    assert chilled["warnings"] == []


def test_a_register_in_a_file_of_its_own(replay):
    minutes = np.arange(0, 121.0)
    kwh = np.cumsum(power_kw(*([of(at - 0.5) for at in minutes] for of in (flow_m3h, supply_c, return_c)))) / 60
    register = csv_text({"E [kWh]": lambda minute: round(500 + 1.02 * kwh[minute], 2)}, [7, 62, 118])
    result = replay({"log.csv": csv_text(PLAIN_COLUMNS), "meter.csv": register}, "--reference E --qp 3.5", "verify")
    assert result["error_percent"] == pytest.approx(2, abs=0.05)
    assert result["start"] == "2026-01-15T11:07:00.000Z"
