import csv

import pytest
import xlsxwriter
from scipy import stats

from heatclamp.analysis.importers.tables import Worksheet
from heatclamp.analysis.lab import LabComparison, read_comparison_entries
from heatclamp.common.errors import InputError
from heatclamp.models.lab.comparison import ParticipantResult, chi2_95, evaluate_comparison
from heatclamp.simulators.loads import LOADS
from heatclamp.simulators.plant import InstrumentErrors, Plant

from browser import open_page
from prerequisites import ROOT, reference_data
from sites import JANUARY_MS, fill_store, heatclamp, heatclamp_json, make_site

OUTLIER = (ROOT / "examples/calibration/outlier.csv").read_text()


def run_compare(tmp_path, text, rule="en"):
    if text is not None:
        (tmp_path / "table").write_text(text)
    return LabComparison(read_comparison_entries(Worksheet(tmp_path / "table")), rule, []).as_dict()


def assert_the_outlier_case(result):
    (point,) = result["points"].values()
    assert point["excluded"] == ["D"]
    assert result["agree"] is False
    assert point["reference"] == pytest.approx(99.9414, abs=5e-5)
    assert point["reference_u95"] == pytest.approx(0.5541, abs=5e-5)
    assert point["en"] == pytest.approx({"A": 0.070, "B": 0.431, "C": -0.418, "D": 2.675}, abs=5e-4)


def test_the_published_velocity_comparison():
    points = heatclamp_json("compare", ROOT / "examples/calibration/velocity_comparison.csv", "--rule", "chi2")[
        "points"
    ]
    assert list(points) == [f"{speed} m/s" for speed in (2, 5, 10, 15, 20, 35, 50)]
    rows = list(points.values())
    assert [row["reference"] for row in rows] == pytest.approx(
        [0.9978, 0.9985, 1.0002, 1.0014, 1.0014, 1.0013, 1.0002], abs=1e-4
    )
    assert [row["reference_u95"] for row in rows] == pytest.approx(
        [0.0054, 0.0026, 0.0021, 0.0018, 0.0021, 0.0018, 0.0030], abs=1e-4
    )
    assert not any(row["excluded"] for row in rows)
    assert rows[-1]["chi2"] == pytest.approx(1.04, abs=0.005)  # printed as 1.820, which its own inputs do not give
    _, *published = csv.reader(reference_data("published/velocity_comparison_en.csv").read_text().splitlines())
    assert len(published) == 62
    for participant, point, en in published:
        assert abs(points[point]["en"][participant]) == pytest.approx(float(en), abs=0.02)


@pytest.mark.parametrize(
    "text",
    [
        OUTLIER,
        OUTLIER.replace(",", ";").replace(".", ","),
        "Ringversuch 2026\n\nU\tValue\tPoint\tParticipant\n"
        + "".join("\t".join(line.split(",")[::-1]) + "\n" for line in OUTLIER.split()[1:]),
        "participant,point,value,U_abs,U_rel\nA,x,100,0,0.01\nB,x,100.4,0.196,0.01\nC,x,99.7,0.8,\nD,x,103,1,0\nE,x,,,",
        "participant,point,value,U_abs,U_rel [%]\nA,x,100,0,1\nB,x,100.4,0.196,1\nC,x,99.7,0.8,\nD,x,103,1,0\n",
    ],
)
def test_the_outlier_case_however_it_is_saved(tmp_path, text):
    assert_the_outlier_case(run_compare(tmp_path, text))


def test_from_a_workbook(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "table", {"strings_to_numbers": True}) as book:
        sheet = book.add_worksheet()
        for row, line in enumerate(OUTLIER.split()):
            sheet.write_row(row, 0, line.split(","))
    assert_the_outlier_case(run_compare(tmp_path, None))


def test_a_case_in_which_the_rules_differ():
    """Five at 0 and one at 1.2, all with U = 1: χ² is 4.8, under 11.07, but the sixth's En is 1/√(5/6)."""
    results = {name: ParticipantResult(1.2 * (name == "F"), 1) for name in "ABCDEF"}
    by_chi2, by_en = evaluate_comparison(results, "chi2"), evaluate_comparison(results, "en")
    assert by_chi2.excluded == []
    assert by_chi2.reference == pytest.approx(0.2)
    assert by_chi2.chi2 == pytest.approx(4.8)
    assert by_en.excluded == ["F"]
    assert by_en.reference == 0
    assert by_en.en["F"] == pytest.approx(1.2**0.5)


@pytest.mark.parametrize("rule", ["chi2", "en"])
def test_two_that_disagree_are_both_kept(rule):
    comparison = evaluate_comparison({"A": ParticipantResult(0, 1e-12), "B": ParticipantResult(2, 1)}, rule)
    assert comparison.excluded == []
    assert not comparison.consistent
    assert comparison.en == {"A": -2, "B": 2}


@pytest.mark.parametrize("degrees", [1, 2, 5, 11, 99])
def test_the_chi2_limit_against_scipy(degrees):
    assert chi2_95(degrees) == pytest.approx(stats.chi2.ppf(0.95, degrees), rel=1e-9)


def test_a_point_with_one_result_is_left_out(tmp_path):
    assert run_compare(tmp_path, OUTLIER + "A,2,5.0,1.0\n")["warnings"] == [
        "2 has only the result of A, and is left out"
    ]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (OUTLIER + "B,1,100.1,1.0\n", "line 6: B at 1 is in line 3 too"),
        (OUTLIER.replace("0.8", "0"), "line 4: U must be above 0"),
        (OUTLIER.replace("0.8", "-0.8"), "line 4: U must be above 0"),
        (OUTLIER.replace("0.8", ""), "line 4: give a value, and either U"),
        (OUTLIER.replace("99.7", "nan"), 'line 4: value "nan" is no usable number'),
        (OUTLIER.replace("99.7", "99,7"), "line 4: has more cells than the header"),
        (OUTLIER.replace("A,1,100.0,1.0", "A,x,bad,bad"), "line 2"),
        (OUTLIER.replace(",U", ",error"), "has no column U"),
        ("participant,point,value,U\nA,1,1.0,0.1\nA,2,2.0,0.1\n", "no point has results of two participants"),
    ],
)
def test_bad_tables(tmp_path, text, expected):
    with pytest.raises(InputError) as refusal:
        run_compare(tmp_path, text)
    assert expected in str(refusal.value)


def test_kits_on_one_pipe_over_the_time_they_share(tmp_path):
    kits = {"a": (0, [(0, 7200)]), "b": (0.5, [(600, 2400), (4200, 3600)]), "c": (8, [(0, 9000)])}
    for name, (flow_percent, runs) in kits.items():
        site = make_site(tmp_path / name)
        for start_s, seconds in runs:
            plant = Plant(
                site.points["p1"].settings, LOADS["steady"], InstrumentErrors(flow_percent, flow_noise_percent=0.01)
            )
            fill_store(site, seconds, step_s=12, start_ms=JANUARY_MS + 1000 * start_s, plant=plant)
    result = heatclamp_json("compare", "a/state", "b/state", "c/state", "--rule", "en", cwd=tmp_path)
    point = result["points"]["heat_kwh"]
    heats_kwh = [participant["value"] for participant in point["results"].values()]
    assert heats_kwh == pytest.approx([1.5 * 515.18 * factor for factor in (1, 1.005, 1.08)], rel=1e-4)
    assert point["excluded"] == ["c/state"]
    assert result["notes"][0][:8] == "90.0 min"


def test_the_report(tmp_path):
    (tmp_path / "table").write_text(OUTLIER.replace("D,", "<b>D</b>,"))
    assert (
        "Verdict: <b>D</b> disagrees at 1"
        in heatclamp("compare", tmp_path / "table", "--report", tmp_path / "r.html").stdout
    )
    with open_page((tmp_path / "r.html").as_uri()) as page:
        for chart in ("deviation", "en"):
            page.wait_for_selector(f"#{chart} .scatterlayer .point", state="attached")
            assert page.locator(f"#{chart} .scatterlayer .point").count() == 4
        assert page.locator("#en .legendtext").last.text_content() == "<b>D</b>"
        assert "99.94 ± 0.55" in page.inner_text("body")


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("value,u (k=1)", "100,1"),
        ("value,U k = 4", "100,4"),
        ("value,Standard uncertainty", "100,1"),
        ("value,u [1σ]", "100,1"),
        ("value,U (99.73 %)", "100,2.99998"),
        ("value,U (95 %)", "100,2"),
        ("value,U,k", "100,3,3"),
        ("value,U [%] (k=1)", "100,1"),
        ('value [kW],"U [W, k=1]"', "100,1000"),
        ("value [°C],U [mK]", "100,2000"),
        ("value [bar],U [mbar]", "100,2000"),
        ("value,U [ppm]", "100,20000"),
        ("value [m3/h],U_abs [l/h],U_rel [%] (k=1)", "100,1000,0.5"),
    ],
)
def test_a_stated_k_and_unit_are_honoured(tmp_path, header, cells):
    result = run_compare(tmp_path, f"participant,point,{header}\nA,1,{cells}\nB,1,{cells}\n")
    assert result["points"]["1"]["results"]["A"] == pytest.approx({"value": 100, "u95": 2}, rel=1e-4)


def test_k_in_the_title_and_a_unit_in_each_row(tmp_path):
    text = "Results (coverage factor k = 1)\nparticipant,point,value,U,unit\nA,1,2,0.1,m3/h\nB,1,2100,50,l/h\n"
    assert run_compare(tmp_path, text)["points"]["1"]["results"]["B"] == pytest.approx({"value": 2.1, "u95": 0.1})
    standard = run_compare(tmp_path, text.replace("coverage factor k = 1", "standard uncertainties"))
    assert standard["points"]["1"]["results"]["A"]["u95"] == pytest.approx(0.2)
    for other in (text.replace("l/h", "kg/h"), "participant,point,value [m3/h],U [K]\nA,1,2,1\nB,1,2,1\n"):
        with pytest.raises(InputError, match="give both in one unit"):
            run_compare(tmp_path, other)


@pytest.mark.parametrize(
    "row", ["Total,1,403.1,4.0", "Mittelwert,1,100.8,1.0", "Total,,403.1,", "Min,1,99.7,1\nMax,1,103,1"]
)
def test_a_summary_row_is_no_participant(tmp_path, caplog, row):
    assert_the_outlier_case(run_compare(tmp_path, f"{OUTLIER}{row}\n"))
    assert "line 6" in caplog.text


def test_max_may_be_a_participant(tmp_path):
    assert run_compare(tmp_path, OUTLIER.replace("D,", "Max,"))["verdict"] == "Max disagrees at 1"
