"""One log, saved in many ways. 15 m³/h at 90/60 °C is 515.180 kW."""

import gzip
import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl
import pytest
import xlsxwriter

from heatclamp.analysis.importers.logs import ForeignLog, LogOptions
from heatclamp.analysis.recordings import replay
from heatclamp.analysis.sources import require_samples
from heatclamp.cli.recordings import run_with_progress
from heatclamp.common.errors import InputError
from heatclamp.config import Window

START = datetime(2026, 3, 1, 22, 0, tzinfo=UTC)
TIMES = [START + timedelta(minutes=10 * step) for step in range(25)]
HEADER = "time,flow [m3/h],supply,return"


def rows(format_time=lambda when: f"{when:%Y-%m-%d %H:%M:%S}", values="15.0,90.00,60.00", times=TIMES, separator=","):
    return [f"{format_time(when)}{separator}{values}" for when in times]


@pytest.fixture
def read(pieces, tmp_path):
    def replayed(content, **options):
        path = tmp_path / "log"
        if content is not None:
            path.write_bytes(content if isinstance(content, bytes) else "\n".join([*content, ""]).encode())
        log = ForeignLog(path, LogOptions(**options))
        outcome = run_with_progress(log, lambda _: replay(next(log.tracks(None, Window()))))
        require_samples(log, [outcome])
        return outcome.as_dict() | {"warnings": log.warnings, "assumed": " ".join(log.assumptions)}

    return replayed


def assert_clean(result, start="2026-03-01T22:00:00.000Z", warnings=0):
    assert result["heat_kwh"] == pytest.approx(4 * 515.180, rel=2e-6)
    assert result["samples"] == 25
    assert result["missing_s"] == 0
    assert result["start"] == start
    assert len(result["warnings"]) == warnings, result["warnings"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_german_export(read, encoding, newline):
    head = ["Übergabestation 3", "Export;02.03.2026", "", "Datum;Uhrzeit;Volumenstrom;Rücklauf;Vorlauf", ";;l/h;°C;°C"]
    lines = head + rows(lambda when: f"{when:%d.%m.%Y;%H:%M}", "15.000,0;60,0;90,0", separator=";") + [";;;;"]
    result = read(newline.join(lines).encode(encoding))
    assert_clean(result)
    assert "decimal comma" in result["assumed"]


@pytest.mark.parametrize(
    ("header", "values", "separator"),
    [
        ("time\tflow (l/min)\tT_supply\tT_return", "250\t90\t60", "\t"),
        ("Time | Flow rate in l/s | Flow temp | Return temp", " 4.1666667 | 90 | 60", " |"),
        ("time   flow [m³/h]  VL [°C]  RL [°C]", "15,0   90,0  60,0", "  "),
        ('"ts", "mdot [t/h]", "inlet [K]", "outlet [°F]"', ' "14.757944", "363.15", "140"', ","),
        ("Zeit;Durchfluss l/h;Vorlauftemperatur;Rücklauftemperatur;Vorlauf Soll", "15\u00a0000,0;90;60;85", ";"),
        ("time,flow_lph,supply_ohm,return_ohm,", '"15,000",134.706925,123.2419,', ","),
        ("time,flow,supply,return", "66.04301 gpm,90.0 °C,60°C", ","),
        ("time,note,flow_m3h,t_supply_c,t_return_c", '"two\nlines, ""quoted""",1.5e1,90,60', ","),
        ("time,note,flow_m3h,t_supply_c,t_return_c", '2" pipe,15,90,60', ","),
        (",Water,Supply,Return\ntime,flow [m3/h],Temperature,Temperature", "15,90,60", ","),
        ('time,"Flow\n[m3/h]",supply,return', "15,90,60", ","),
        (f"{HEADER}\n,-,-,-", "15,90,60", ","),
        ("sep=;\ntime;flow [m3/h];supply;return", "15.000;90.000;60.000", ";"),
    ],
)
def test_separators_names_and_units(read, header, values, separator, request):
    if "\n" in values and "pieces" in request.node.name:
        values = values.replace("\n", " ")
    assert_clean(read([header, *rows(values=values, separator=separator)]))


@pytest.mark.parametrize(
    "format_time",
    [
        lambda when: when.isoformat(),
        lambda when: f"{when:%Y-%m-%dT%H:%M:%S}.000000Z",
        lambda when: when.astimezone(ZoneInfo("Asia/Kolkata")).strftime("%Y/%m/%d %H:%M:%S%z"),
        lambda when: when.astimezone(ZoneInfo("Europe/Berlin")).strftime("%d.%m.%y %H:%M %Z"),
        lambda when: f"{when:%d/%m/%Y %H:%M:%S}",
        lambda when: f"{when.month}/{when.day}/{when:%Y %-I:%M:%S %p}",
        lambda when: f"{when:%m/%d/%Y %I:%M:%S %p}",
        lambda when: f"{when:%y-%m-%d %H:%M}",
        lambda when: f"{when:%d-%b-%Y %H:%M}",
        lambda when: f'"{when:%B %d, %Y %H:%M}"',
        lambda when: f"{when:%Y-%m-%d %H:%M:%S}".removesuffix(" 00:00:00"),
        lambda when: f"{when:%Y%m%d%H%M%S}",
        lambda when: f"{when:%Y%m%d %H%M%S}",
        lambda when: f"{when:%d.%m.%Y %H.%M.%S}",
        lambda when: f"{when:%H:%M %d.%m.%Y}",
        lambda when: f"{when:%Y年%-m月%-d日 %H:%M}",
        lambda when: when.ctime(),
        lambda when: f"{when:%a %b %d %Y %H:%M:%S} GMT+0000 (Coordinated Universal Time)",
        lambda when: f"{when:%Y-%m-%d %I:%M %p}".replace("AM", "a. m.").replace("PM", "p. m."),
        lambda when: when.astimezone(ZoneInfo("America/Los_Angeles")).strftime("%d-%b-%y %I:%M:%S %p %Z"),
        lambda when: f"{when.timestamp():.0f}",
        lambda when: f"{when.timestamp() * 1e3:.0f}",
        lambda when: f"{when.timestamp() * 1e9:.0f}",
        lambda when: f"{when.timestamp() / 86_400 + 25_569:.9f}",
    ],
)
def test_spellings_of_time(read, format_time):
    assert_clean(read([HEADER, *rows(format_time)]))


@pytest.mark.parametrize(("name", "unit_s"), [("time", 1), ("t [min]", 60), ("elapsed_h", 3600)])
def test_elapsed_time(read, name, unit_s):
    lines = rows(lambda when: (when - START).seconds / unit_s)
    assert_clean(read([HEADER.replace("time", name), *lines]), "1970-01-01T00:00:00.000Z")


def test_no_header(read):
    lines = ["#1", "double dat(25, 4)", *rows()]
    assert_clean(read(lines, flow="2", flow_unit="m3/h", supply="3", return_="4"))


@pytest.mark.parametrize("start", ["2026-03-28T23:00:00.000Z", "2026-10-24T23:00:00.000Z"])
@pytest.mark.parametrize("order", [1, -1])
def test_local_time_through_both_changes(read, start, order):
    times = [(datetime.fromisoformat(start) + (when - START)).astimezone(ZoneInfo("Europe/Vienna")) for when in TIMES]
    assert_clean(read([HEADER, *rows(times=times)[::order]], timezone="Europe/Vienna"), start)
    assert any("--timezone" in warning for warning in read([HEADER, *rows(times=times)])["warnings"])


def test_newest_first_jumbled_and_repeated(read):
    newest_first = read([HEADER, *rows()[::-1]])
    assert_clean(newest_first)
    assert "newest first" in newest_first["assumed"]

    shuffled = random.Random(1).sample(rows(), 25) + rows()[3:5] + rows(values="99,90,60")[7:8]
    result = read([HEADER, *shuffled], max_gap_s=3000)
    assert_clean(result, warnings=2)
    assert "3 rows repeated a time, 1 with other values" in result["warnings"][1]


def test_gzip_parquet_and_workbook(read, tmp_path):
    assert_clean(read(gzip.compress("\n".join([HEADER, *rows()]).encode())))

    pl.DataFrame({"time": TIMES, "flow_m3h": 15, "supply": 90.0, "return": "60"}).write_parquet(tmp_path / "log")
    assert_clean(read(None))

    with xlsxwriter.Workbook(tmp_path / "log", {"remove_timezone": True}) as book:
        book.add_worksheet("Notes").write("A1", "Read me")
        sheet, day, clock = (
            book.add_worksheet(),
            *(book.add_format({"num_format": pattern}) for pattern in ("d.m.yy", "hh:mm")),
        )
        sheet.write("B2", "A title")
        sheet.write_row("B4", ["Datum", "Zeit", "Durchfluss [m³/h]", "Vorlauf", "Rücklauf"])
        for row, when in enumerate(TIMES, 4):
            sheet.write_datetime(row, 1, when.date(), day)
            sheet.write_datetime(row, 2, when.time(), clock)
            sheet.write_row(row, 3, [15, 90, 60])
    assert_clean(read(None))


def test_unreadable_rows_are_gaps_and_are_named(read):
    lines = [HEADER, *rows()]
    lines[3] = lines[3].replace("15.0", "#N/A")
    lines[6] = lines[6].replace("15.0", "15,0")  # shifts the temperatures
    lines[9] = "???" + lines[9][10:]
    lines[12] = lines[12].replace("90.00", '"90.00')
    lines.insert(15, "")
    result = read(lines)
    assert result["samples"] == 21
    assert result["heat_kwh"] == pytest.approx(4 * 515.180, rel=2e-6)
    assert result["warnings"] == ["4 rows could not be read, and are left out: line 4, 7, 10, 13"]
    assert read(lines, max_gap_s=900)["missing_s"] == 4 * 1200


def test_a_point_among_decimal_commas_is_not_misread(read):
    lines = ["time;flow [m3/h];supply;return", *rows(values="15,0;90,0;60,0", separator=";")]
    lines[20] = lines[20].replace("15,0", "15.5")
    assert read(lines)["warnings"] == ["1 row could not be read, and is left out: line 21"]


def test_the_gap_limit_is_five_typical_steps(read):
    assert read([HEADER, *rows()[:10], *rows()[14:]])["missing_s"] == 0
    assert read([HEADER, *rows()[:10], *rows()[15:]])["missing_s"] == 3600


@pytest.mark.parametrize("lost", [4, 5, 9, 24])
def test_a_last_line_that_breaks_off_is_left_out(read, lost):
    result = read("\n".join([HEADER, *rows()]).encode()[:-lost])
    assert result["samples"] == 24
    assert result["warnings"] == ["the file is cut off in line 26, which is left out"]


@pytest.mark.parametrize(
    ("lines", "word"),
    [
        ([HEADER, *rows(times=TIMES[::6])], "coarse"),
        ([HEADER, *rows(values="15000,90,60")], "--flow-unit"),
        ([HEADER, *rows(values="15,98,82")], "may be °F"),
    ],
)
def test_doubts(read, lines, word):
    assert [word in warning for warning in read(lines)["warnings"]] == [True]


DAYTIME = rows(lambda when: f"{when:%m/%d/%Y %H:%M}", times=TIMES[:10])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ([HEADER, *DAYTIME], "give --time-format ORDER\n    dmy  day first    2026-01-03\n    mdy  month first"),
        (["time,flow,supply,return", *rows()], "does not give its unit; give --flow-unit"),
        (["time,flow [bbl/d],supply,return", *rows()], '"bbl/d" is no known unit of flow; give --flow-unit'),
        (["time,flow [l/h],supply,x", *rows()], "give --return COLUMN\n    x  column 4  no unit  60 to 60"),
        (["time,flow [l/h],supply 1,supply 2", *rows()], "supply 1 or supply 2 could each be the supply"),
        (["x,flow [l/h],supply,return", *rows(lambda when: when.minute)], "give --time COLUMN"),
        ([HEADER, *rows(lambda when: f"{when:%H:%M}")], "unless another column is the --time"),
        (["time;flow [l/h];supply;return", *rows(values="1.500;90;60", separator=";")], "give --decimal"),
        ([HEADER, *rows(values="15,363.15,333.15")], "may be K, or tenths of °C"),
        ([HEADER], "no rows of numbers"),
        (b"", "the file is empty"),
        (random.Random(0).randbytes(5000), "binary data"),
        (bytes(5000), "binary data"),
        (gzip.compress("\n".join([HEADER, *rows()]).encode())[:-30], "cut off"),
        (b"PAR1" + bytes(100), "cut off or damaged"),
        (b"PK\3\4" + bytes(100), "cut off or damaged"),
        (b"1," * 2**20, "a line of over 1 MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_for_certain_is_refused(read, content, expected):
    with pytest.raises(InputError) as refusal:
        read(content)
    assert expected in str(refusal.value)


@pytest.mark.parametrize("spelling", ["mdy", "%m/%d/%Y", "%m/%d/%Y %H:%M"])
def test_the_time_format_settles_it(read, spelling):
    assert read([HEADER, *DAYTIME], time_format=spelling)["start"] == "2026-03-01T22:00:00.000Z"


@pytest.mark.parametrize("spelling", ["-15.0", "−15.0", "(15.0)", "15.0-"])
def test_negative_numbers(read, spelling):
    assert read([HEADER, *rows(values=f"{spelling},90,60")])["reverse_volume_m3"] == pytest.approx(60)


def test_utf_8_with_a_stray_byte_names_the_encoding_taken_and_is_read_with_the_flag(read):
    lines = ["time,flow [m³/h],supply [°C],return [°C],note", *rows(values="15,90,60,")]
    content = "\n".join(lines).encode() + b"\xe4\n"
    with pytest.raises(InputError, match="read as Windows-1252, and if any letter is wrong, give --encoding"):
        read(content)
    assert_clean(read(content, encoding="utf-8"))


def test_a_workbooks_numbers_are_not_read_by_the_marks_of_its_text(read, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "log", {"remove_timezone": True}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["time", "flow [t/h]", "supply", "return"])
        for row, when in enumerate(TIMES, 1):
            sheet.write_row(row, 0, [f"{when:%d.%m.%Y %H:%M}", 14.758 if row > 1 else "14,758", "90,0", 60])
    assert read(None)["heat_kwh"] == pytest.approx(4 * 515.180, rel=1e-5)


def test_headers_and_events_among_the_rows(read):
    assert_clean(read([HEADER, *rows()[:3], HEADER, *rows()[3:]]))
    assert_clean(
        read([HEADER, *rows()[:2], "Logger restarted,battery low,user admin,north,ok", *rows()[2:]]), warnings=1
    )
    assert "2 rows above the header" in read([*rows()[:2], HEADER, *rows()[2:]])["warnings"][0]
    for other in ("time,flow [l/min],supply,return", "time,supply,return,flow [m3/h]"):
        with pytest.raises(InputError, match="line 5 is another header"):
            read([HEADER, *rows()[:3], other, *rows()[3:]])


@pytest.mark.parametrize(
    ("values", "word"),
    [("9999,90,60", "could not be read"), ("15,90,0", "could not be read"), ("4711,90,60", "look at line 9")],
)
def test_sentinels_and_spikes(tmp_path, values, word):
    (tmp_path / "log").write_text("\n".join([HEADER, *rows()[:7], rows(values=values)[7], *rows()[8:], ""]))
    log = ForeignLog(tmp_path / "log", LogOptions())
    totals = replay(next(log.tracks(None, Window()))).totals
    assert word in log.warnings[-1]
    assert totals.heat_kwh == pytest.approx(4 * 515.180)


@pytest.mark.parametrize(
    "header",
    [
        "time,flow gpm,Supply Temp°F,Return Temp °F avg",
        "time,flow gpm,supplyF,Return-degF",
        ",gpm,°F,°F\ntime,flow,supply,return",
    ],
)
def test_fahrenheit_wherever_the_header_says_it(read, header):
    assert_clean(read([header, *rows(values="66.04301,194,140")]))


@pytest.mark.parametrize(
    ("name", "format_time", "options", "start"),
    [
        ("timeMs", lambda when: (when - START).seconds * 1000, {}, "1970-01-01T00:00:00.000Z"),
        ("ElapsedMin", lambda when: (when - START).seconds // 60, {}, "1970-01-01T00:00:00.000Z"),
        ("time", lambda when: f"{when:%H:%M:%S}", {"time_format": "elapsed"}, "1970-01-01T22:00:00.000Z"),
        (
            "time [mm:ss]",
            lambda when: f"{(when - START).seconds // 60}:00",
            {"time_format": "elapsed"},
            "1970-01-01T00:00:00.000Z",
        ),
        ("time (UTC+1)", lambda when: f"{when:%Y-%m-%d %H:%M}", {}, "2026-03-01T21:00:00.000Z"),
        ("date,time,half", lambda when: f"{when:%Y-%m-%d,%I:%M,%p}", {}, "2026-03-01T22:00:00.000Z"),
        ("time", lambda when: f"{when:%a %d.%m.%Y %H:%M}", {}, "2026-03-01T22:00:00.000Z"),
        ("time", lambda when: f"{when:%Y%m%dT%H%M%SZ}", {}, "2026-03-01T22:00:00.000Z"),
    ],
)
def test_what_the_time_columns_header_says(read, name, format_time, options, start):
    assert_clean(read([HEADER.replace("time", name), *rows(format_time)], **options), start)


@pytest.mark.parametrize(
    "content",
    [
        [HEADER.replace("time", "time [hhmmss]"), *rows(lambda when: f"{when:%H%M%S}")],
        [HEADER, *rows(lambda when: f"{when:%y%m%d%H%M}")],
        ["time,flow [l/h],Supply Temp SP,Return Temp", *rows()],
        ["time,flow [l/h],Supply Air Temp,Return Air Temp", *rows()],
    ],
)
def test_look_alikes_are_not_guessed_at(read, content):
    with pytest.raises(InputError, match="give --"):
        read(content)


def test_parquet_with_a_duration_and_a_list(read, tmp_path):
    columns = {
        "time": [when - START for when in TIMES],
        "point": [[1]] * 25,
        "flow_m3h": 15,
        "supply": 90,
        "return": 60,
    }
    pl.DataFrame(columns).write_parquet(tmp_path / "log")
    assert_clean(read(None), "1970-01-01T00:00:00.000Z")
