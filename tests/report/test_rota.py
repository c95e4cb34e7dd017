"""What is handed out for a rota: its tables, its chart and its workbook."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from cases import QUIETLY, deo, exponential, save

from deo_dist import Study, simulate, write_report
from deo_dist.report.briefing import study_of
from deo_dist.report.page import content_of
from deo_dist.report.units import Units
from deo_dist.report.workbook import sheets as sheets_of
from deo_dist.runs.folder import RunFolder

DESIGN = {"=desk.full_sat_0800": 3, "=desk.full_mon_0800": 5, "=desk.part": 2}


def centre(*limits):
    full = {
        "name": "full",
        "start": ["08:00", "09:00"],
        "length": "8.5 h",
        "days": 5,
        "servers": {"max": 9, "cost": 700},
    }
    part = {
        "name": "part",
        "start": "12:00",
        "length": "4 h",
        "days": ["sat"],
        "servers": {"max": 9, "cost": 90},
    }
    shifts = [full | {"breaks": [{"after": "4 h", "length": "30 min"}]}, part]
    return Study(
        time_unit="minutes",
        network={
            "source": [
                {"arrivals": {"rates": [0, 0.2, 0], "period": "8 h"}, "route": "=desk", "patience": 9}
            ],
            "station": [{"name": "=desk", "service": exponential(6), "shift": shifts, "shrinkage": 0.25}],
        },
        sample={"horizon": "14 days"},
        constraint=limits,
    )


@pytest.fixture
def run():
    return simulate(centre({"metric": "abandoned_share", "max": 0.2, "each": "1 h"}), DESIGN, **QUIETLY)


def test_the_tables_give_days_contracts_and_paid_hours(run):
    tables = content_of([RunFolder(run.run_dir)]).tables
    full, part = tables["People by day and clock time"]
    assert list(full.values()) == ["=desk", "08:00", "16:30", "12:00-12:30", 8, 8, 8, 5, 5, 3, 3]
    assert [day for day, people in part.items() if people == 2] == ["Sat"]
    contracts = [
        (row["contract"], row["people"], row["paid hours"], row["cost"]) for row in tables["Contracts"]
    ]
    assert contracts == [("full", 8, 320, 5600), ("part", 2, 8, 180), ("total", 10, 328, 5780)]
    assert tables["Contracts"][-1]["overtime hours"] == pytest.approx(run.metrics["=desk.overtime"] / 60)


def test_the_chart_has_the_true_number_on_duty_and_the_metric_of_the_target(run):
    upper, lower = run.plot("staffing-1").axes
    people, edges, _ = upper.patches[1].get_data()
    monday_noon = np.searchsorted(edges, [719, 735, 751]) - 1
    assert people[monday_noon].tolist() == [6, 0, 6]
    assert lower.get_ylabel() == "abandoned_share" and lower.lines[0].get_ydata()[0] == 0.2
    assert lower.patches[0].get_data()[0][12] == run.metrics["abandoned_share@720-780"]


def test_the_workbook_keeps_numbers_as_numbers_and_text_as_text(run):
    write_report(run)
    sheets = pl.read_excel(Path(run.run_dir, "report.xlsx"), sheet_id=0)
    assert {"Design", "Rota", "Targets", "By period"} <= set(sheets)
    assert sheets["Rota"].select("station", "people").rows() == [("=desk", 5), ("=desk", 3), ("=desk", 2)]
    assert sheets["Targets"].row(12, named=True)["window"] == "Mon 12:00-13:00"
    assert sheets["Targets"]["on the sample"][12] == pytest.approx(run.metrics["abandoned_share@720-780"])


def test_simulate_prints_every_metric_that_a_target_names():
    names = "=desk.utilisation", "mean_waiting", "lost_share", "=desk.overtime"
    path = save(centre(*({"metric": name, "max": 0.9} for name in names)))
    printed = deo("simulate", path, "--workers", 0, "--no-track").stdout
    assert all(f"{name} " in printed for name in names)


def test_a_limit_on_a_percentile_is_shown_with_its_time():
    run = simulate(centre({"metric": "wait_percentile", "percent": 90, "max": "15 min"}), DESIGN, **QUIETLY)
    row = {"metric": "wait_level", "side": "min", "limit": 0.9}
    study = study_of(run)
    assert Units(study).limit(row) == "at least 90% within 15 minutes"
    assert sheets_of(run.to_dict(), study, {})["Targets"][0]["within"] == 15


def test_shifts_that_meet_leave_no_empty_stretch_on_duty():
    shifts = [
        {"name": "a", "start": "08:10", "length": "250 min", "servers": 1},
        {"name": "b", "start": "12:20", "length": "4 h", "servers": 2},
    ]
    desk = {"name": "desk", "service": 0.1, "shift": shifts}
    network = {"cycle": 24, "source": [{"arrivals": 1, "route": "desk"}], "station": [desk]}
    study = Study(time_unit="hours", network=network, sample={"horizon": 24})
    rows = sheets_of(simulate(study, **QUIETLY).to_dict(), study.table(), {})["On duty"]
    assert [(row["from"], row["on duty"]) for row in rows] == [
        ("00:00", 0),
        ("08:10", 1),
        ("12:20", 2),
        ("16:20", 0),
    ]
