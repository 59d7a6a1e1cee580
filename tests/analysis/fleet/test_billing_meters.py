"""A utility's billing meters in `fleet`, `balance` and `export`. The expected values are worked by hand."""

import csv
import math
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import fastexcel
import numpy as np
import pytest
import xlsxwriter

from heatclamp.analysis.importers.billing import BillingOptions, read_billing_export, readings
from heatclamp.common.errors import InputError
from heatclamp.config import DAY_MS, Window
from heatclamp.models import Totals
from heatclamp.models.operation.balance import Kit
from heatclamp.simulators.billing_town import simulate_town, write_billing_export
from heatclamp.storage.balances import BalanceHour, PointName, compute_billing_balance

from browser import document_text
from sites import JANUARY_MS, fill_store, heatclamp, invoke, invoke_json, make_site

DAYS = [date(2026, 1, 1) + timedelta(days) for days in range(21)]
LOSS_KWH = 20 * 200


def registers(**changes):
    """Twenty days of forty stations with 30 kWh a day each, and of a plant with 200 kWh a day more than all of them."""
    shown = {str(1001 + index): [5000 + 7 * index + 30 * day for day in range(21)] for index in range(40)}
    shown["9000"] = [100_000 + 1400 * day for day in range(21)]
    return shown | {number.removeprefix("m"): values for number, values in changes.items()}


def write_long(path, shown, names=None, litres_per_kwh=None):
    """A station takes 25 l for a kWh, unless it is given another figure."""
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["Meter number", "Name", "Date", "Energy (kWh)", "Volume (m3)"])
        for number, values in shown.items():
            name = (names or {}).get(number, f"House {number}")
            per_kwh = (litres_per_kwh or {}).get(number, 25) / 1000
            read = ((day, kwh) for day, kwh in zip(DAYS, values, strict=True) if kwh is not None)
            writer.writerows([number, name, day, kwh, f"{kwh * per_kwh:.3f}"] for day, kwh in read)
    return path


def loss(path, *more):
    return invoke_json("balance", "--billing", path, "--add", "9000", *more)


def meter(result, number):
    return next(each for each in result["billing_meters"] if each["meter"] == number)


def term_u95_kwh(result, name):
    return 2 * next((term["u_kwh"] for term in result["budget"] if term["name"] == name), 0)


def test_forty_meters_of_600_kwh(tmp_path):
    path = write_long(tmp_path / "a.csv", registers(m9000=[day / 10_000 for day in range(21)]))
    result = loss(path)
    assert result["heat_kwh"] == pytest.approx(-24_000, abs=0.01)
    assert term_u95_kwh(result, "billing_meters") == pytest.approx(793.6, abs=0.05)
    assert term_u95_kwh(loss(path, "--billing-accuracy", 2), "billing_meters") == pytest.approx(396.8, abs=0.05)

    result = loss(write_long(path, registers()))
    assert result["heat_kwh"] == LOSS_KWH
    assert term_u95_kwh(result, "register_steps") == pytest.approx(2 * math.sqrt(41 * 2 / 12))
    assert not any(each["faults"] or each["interpolated_kwh"] for each in result["billing_meters"])


SOUND = [5000 + 30 * day for day in range(21)]


@pytest.mark.parametrize(
    ("values", "fault", "estimated_kwh"),
    [
        (SOUND[:8] + [10 + 30 * day for day in range(13)], "fall", 30),
        ([(kwh + 4700) % 10_000 for kwh in SOUND], "rollover", 0),
        (SOUND[:11] + [SOUND[10]] * 10, "standstill", 300),
        ([5000] * 21, "standstill", 600),
        (SOUND[:6] + [SOUND[5]] * 5 + SOUND[11:], "caught up", 0),
        (SOUND[:6] + [None] * 5 + SOUND[11:], "no reading", 0),
        (SOUND[:15] + [None] * 6, "no reading", 180),
        ([None] * 20 + SOUND[20:], "no reading", 600),
        (SOUND[:6] + [0] * 3 + SOUND[9:], "stray", 0),
        ([*SOUND[:6], 99_999_999, *SOUND[7:]], "stray", 0),
        (SOUND[:8] + [kwh + 70_000 for kwh in SOUND[8:]], "jump", 30),
    ],
)
def test_a_faulty_register_is_named_and_is_no_loss(tmp_path, values, fault, estimated_kwh):
    path = write_long(tmp_path / "a.csv", registers(m1001=values))
    result = loss(path)
    assert result["heat_kwh"] == pytest.approx(LOSS_KWH)
    assert fault in meter(result, "1001")["faults"]
    assert meter(result, "1001")["estimated_kwh"] == pytest.approx(estimated_kwh)
    assert term_u95_kwh(result, "estimated_heat") == pytest.approx(estimated_kwh)
    assert "1001 (House 1001)" in " ".join(result["notes"])
    states = {point["point"]: point["state"] for point in invoke_json("fleet", "--billing", path)["points"]}
    assert [number for number, state in states.items() if state != "ok"] == ["1001"]


def test_an_exchanged_meter_with_a_new_number_is_one_station(tmp_path):
    shown = registers(m1001=SOUND[:9] + [None] * 12, m2001=[None] * 10 + [30 * day for day in range(11)])
    result = loss(write_long(tmp_path / "a.csv", shown, {"2001": "House 1001"}))
    assert result["heat_kwh"] == pytest.approx(LOSS_KWH)
    assert (meter(result, "2001")["faults"], meter(result, "2001")["missing_s"]) == (["exchange"], 2 * 86_400)


def test_an_estimate_follows_the_weather_that_the_others_show(tmp_path):
    cold = [5000 + 30 * day + 60 * max(day - 10, 0) for day in range(21)]
    shown = dict.fromkeys(registers(), cold) | {"1001": [2 * kwh for kwh in cold[:11]] + [None] * 10}
    assert meter(loss(write_long(tmp_path / "a.csv", shown)), "1001")["estimated_kwh"] == pytest.approx(1800, rel=0.03)


def test_the_time_in_which_the_plants_meter_fails_is_left_out(tmp_path):
    plant = registers()["9000"]
    result = loss(write_long(tmp_path / "a.csv", registers(m9000=plant[:16] + [plant[15]] * 5)))
    assert (result["heat_kwh"], result["share_measured"]) == (15 * 200, 0.75)
    assert "stood still”: 9000" in " ".join(result["notes"])


def test_edges_between_readings_are_interpolated_and_said(tmp_path):
    path = write_long(tmp_path / "a.csv", registers())
    result = loss(path, "--from", "2026-01-02T06:00", "--to", "2026-01-12")
    assert result["heat_kwh"] == pytest.approx(9.75 * 200)
    assert meter(result, "1001")["interpolated_kwh"] == 22.5
    assert "are interpolated" in " ".join(result["notes"])
    whole_month = loss(path, "--period", "2026-01")
    assert (whole_month["heat_kwh"], whole_month["share_measured"]) == (LOSS_KWH, pytest.approx(20 / 31))
    with pytest.raises(InputError, match="were read from 2026-01-01"):
        loss(path, "--period", "2025")


def test_the_ranking_needs_no_box_and_no_target(tmp_path):
    path = write_long(tmp_path / "a.csv", registers(), litres_per_kwh={"1007": 60, "1030": 40, "9000": 90})
    result = invoke_json("fleet", "--billing", path, "--plant", "House 9000")
    assert [rank["point"] for rank in result["ranking"]] == ["1007", "1030"]
    assert next(iter(result["balances"].values()))["heat_kwh"] == LOSS_KWH
    # 600 kWh need 14.9 m³ at 35 K, and it took 36. The mean Δt of the town's 630 m³ would rise from 33.16 to 34.30 K.
    worst = invoke_json("fleet", "--billing", path, "--plant", "9000", "--target-delta-t", 35)["ranking"][0]
    assert (worst["excess_volume_m3"], worst["return_fall_k"]) == pytest.approx((21.08, 1.148), abs=0.01)


def test_fleet_finds_a_plants_meter_as_balance_does(tmp_path):
    path = write_long(tmp_path / "a.csv", registers(), {"9000": "Boiler house"})
    result = invoke_json("fleet", "--billing", path, "--plant", "boiler house")
    assert next(iter(result["balances"].values()))["heat_kwh"] == LOSS_KWH
    assert next(point for point in result["points"] if point["point"] == "9000")["target_delta_t_k"] is None

    write_long(path, registers(), {"9000": "Boiler house", "1001": "Boiler house"})
    with pytest.raises(InputError, match="several meters are called Boiler house"):
        invoke("fleet", "--billing", path, "--plant", "Boiler house")


def test_the_file_of_customers_names_a_kits_customer(tmp_path):
    site = make_site(tmp_path, interval_s=30, point='supply_sensor.serial = "S-17"')
    fill_store(site, 3600, 30)
    (tmp_path / "customers.toml").write_text('[points."test/p1"]\nname = "Dairy Huber"\n')
    path = write_long(tmp_path / "a.csv", registers())
    result = invoke_json("fleet", site.state_dir, "--billing", path, "--customer", tmp_path / "customers.toml")
    assert result["kits"][0]["customer"] == "Dairy Huber"


def rows_of_layout(layout):
    shown = registers()
    german_days = [f"{day:%d.%m.%Y}" for day in DAYS]
    if layout == "german":
        rows = [
            [day, number, f"{values[index] / 1000:.3f}".replace(".", ","), "MWh"]
            for index, day in reversed(list(enumerate(german_days)))
            for number, values in shown.items()
        ]
        return [["Ablesungen Januar"], [], ["Ablesedatum", "Zählernummer", "Zählerstand", "Einheit"], *rows]
    if layout == "dates across":
        return [["Stände in kWh"], ["Zähler-Nr.", *german_days], *([number, *each] for number, each in shown.items())]
    header = {"numbers across": ["Date (kWh)", *shown], "units across": ["Date", *(f"{each} [kWh]" for each in shown)]}
    return [header[layout], *([day, *(values[index] for values in shown.values())] for index, day in enumerate(DAYS))]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("layout", ["german", "dates across", "numbers across", "units across"])
def test_layouts(tmp_path, layout, suffix):
    path = tmp_path / f"export{suffix}"
    if suffix == ".csv":
        with path.open("w", newline="", encoding="cp1252") as file:
            csv.writer(file, delimiter=";").writerows(rows_of_layout(layout))
    else:
        with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd"}) as book:
            sheet = book.add_worksheet()
            for index, row in enumerate(rows_of_layout(layout)):
                sheet.write_row(index, 0, row)
    result = loss(path, "--timezone", "Europe/Vienna", *(["--decimal", ","] if layout == "german" else []))
    assert (result["heat_kwh"], len(result["billing_meters"])) == (pytest.approx(LOSS_KWH), 41)
    assert (result["start"][:16], result["warnings"]) == ("2025-12-31T23:00", [])


def test_readings_on_the_last_days_of_months_count_for_their_ends(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("meter,date,MWh\n" + "".join(
        f"{number},{day},{factor * mwh}\n"
        for number, factor in (("9000", 3), ("1", 1))
        for day, mwh in (("2025-12-31", 10.5), ("2026-01-31", 14), ("2026-02-28", 17))
    ))  # fmt: skip
    result = loss(path, "--period", "2026-01")
    assert (result["heat_kwh"], meter(result, "1")["interpolated_kwh"]) == (7000, 0)


def test_the_repeated_hour_of_autumn_loses_no_heat(tmp_path):
    start = datetime(2026, 10, 24, 22, tzinfo=UTC)
    times = [(start + timedelta(hours=hour)).astimezone(ZoneInfo("Europe/Berlin")) for hour in range(26)]
    rows = (f"{at:%d.%m.%Y %H:%M};{n};{100 + kw * h}\n" for h, at in enumerate(times) for n, kw in ((9000, 9), (1, 4)))
    (path := tmp_path / "a.csv").write_text("Zeit;Zähler;Energie kWh\n" + "".join(rows))
    assert loss(path, "--timezone", "Europe/Berlin", "--period", "2026-10-25")["heat_kwh"] == 25 * 5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("meter,date,energy\n1,2026-01-01,5\n1,2026-01-02,9\n", "does not give its unit; give --energy-unit"),
        ("meter,date,a kWh,b kWh\n1,2026-01-01,5,1\n1,2026-01-02,9,2\n", "the energy register; give --energy"),
        ("meter,date,kWh\n1,2026-01-01,5\n2,2026-01-01,9\n", "no meter with two readings"),
        ("meter,date,kWh\n" + "".join(f"1,{day},{day.day % 2}\n" for day in DAYS), "look like consumptions"),
        ("meter,date,kWh\n" + "".join(f"1,{d},{d.day}\n1,{d},{d.day}0\n" for d in DAYS), "several different readings"),
        ("meter,date,kWh\n1,01/02/2026,5\n1,01/03/2026,9\n", "which is the day and which the month"),
    ],
)
def test_a_file_in_doubt_is_refused_with_its_cause(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    assert message in heatclamp("fleet", "--billing", tmp_path / "a.csv", code=2).stderr


def test_the_limit_and_flags_without_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr(readings, "MAX_READINGS", 800)
    with pytest.raises(InputError, match="has over 800 readings"):
        loss(write_long(tmp_path / "a.csv", registers()))
    assert "are for --what billing" in heatclamp("export", tmp_path, "--energy", "a", code=2).stderr
    assert "give --billing too" in heatclamp("fleet", tmp_path, "--customer", "a.toml", code=2).stderr
    (tmp_path / "wide.csv").write_text("date,1 kWh,2 kWh\n2026-01-01,5,1\n2026-01-02,9,2\n")
    assert "has no effect" in heatclamp("fleet", "--billing", tmp_path / "wide.csv", "--energy", "2", code=2).stderr


def test_names_stay_text_in_the_table_and_on_the_page(tmp_path):
    names = {"1001": "=1+1", "1002": "<script>alert(1)</script> [bold]"}
    path = write_long(tmp_path / "a.csv", registers(m1002=[5000] * 21), names)
    for name in ("fleet.xlsx", "fleet.csv", "fleet.html"):
        assert "[bold]" in invoke("fleet", "--billing", path, "--plant", "9000", "-o", tmp_path / name).stdout
    assert set(names.values()) < set(fastexcel.read_excel(tmp_path / "fleet.xlsx").load_sheet(0).to_polars()["site"])
    assert "\n'=1+1," in (tmp_path / "fleet.csv").read_text()
    assert "<script>alert" not in (tmp_path / "fleet.html").read_text()
    assert names["1002"] in document_text(tmp_path / "fleet.html")


def test_the_billing_file_has_the_meters_own_registers(tmp_path):
    path = write_long(tmp_path / "a.csv", registers(m1001=SOUND[:11] + [SOUND[10]] * 10))
    output = heatclamp("export", "--what", "billing", "--billing", path, "--from", "2026-01-06").stdout
    row = next(csv.DictReader(output.splitlines()))
    assert (row["meter_number"], row["customer"], row["period_state"]) == ("1001", "House 1001", "register stood still")
    names = "register_start_kwh", "register_end_kwh", "heat_kwh", "estimated_kwh", "share_measured"
    assert [float(row[name]) for name in names] == pytest.approx([5150, 5300, 150, 300, 1 / 3])


@pytest.mark.long
def test_u_holds_the_loss_of_300_towns_and_the_worst_station_is_found(tmp_path):
    """The plant and twelve stations have boxes, each good to 2 % (k = 2). The plant's is off for a day."""
    time_ms = JANUARY_MS + DAY_MS * np.arange(15)
    names, held_count = [f"station {index}" for index in range(400)], 0
    for seed in range(300):
        rng = np.random.default_rng(seed)
        town = simulate_town(time_ms, 400, rng)
        write_billing_export(tmp_path / "a.csv", names, time_ms, town.heat_kwh, town.volume_m3, rng)
        billing = read_billing_export(tmp_path / "a.csv", BillingOptions(), "UTC")
        true_kwh = {PointName(names[index], "p"): town.heat_kwh[index] for index in range(1, 13)}
        true_kwh[PointName("works", "plant")] = town.plant_kwh
        hours = {}
        for name, days_kwh in true_kwh.items():
            measured = days_kwh * rng.normal(1, 0.01)
            totals = (Totals(heat_kwh=kwh, heat_terms_kwh={"area": 0.01 * kwh}) for kwh in measured)
            hours[name] = [
                BalanceHour((int(time_ms[day]), int(time_ms[day + 1])), name.point != "plant" or day != 4, each, Kit())
                for day, each in enumerate(totals)
            ]
        meters = [(record, -1) for record in billing.network.records if record.name not in names[1:13]]
        signs = {name: 1 if name.point == "plant" else -1 for name in hours}
        result = compute_billing_balance(signs, hours.get, billing.network, meters, Window())
        held_count += abs(result.sum.kwh - np.delete(town.loss_kwh, 4).sum()) <= result.sum.u95_kwh
        assert result.sum.u95_kwh < 0.35 * town.loss_kwh.sum()
        if seed < 20:
            assert invoke_json("fleet", "--billing", tmp_path / "a.csv")["ranking"][0]["site"] == "station 0"
    print(held_count)
    assert held_count >= 0.94 * 300


def test_a_meter_that_is_listed_without_any_reading_is_no_loss(tmp_path):
    path = write_long(tmp_path / "a.csv", registers(m1001=[None] * 21))
    path.write_text(path.read_text() + '"70,100,001",Villa,2026-01-21,,\n')
    result = loss(path)
    assert (result["heat_kwh"], meter(result, "70100001")["faults"]) == (pytest.approx(LOSS_KWH), ["no reading"])
    rows = csv.DictReader(heatclamp("export", "--what", "billing", "--billing", path).stdout.splitlines())
    villa = next(row for row in rows if row["customer"] == "Villa")
    assert (villa["register_start_kwh"], villa["estimated_kwh"], villa["share_measured"]) == ("", "0.0", "0.0")
