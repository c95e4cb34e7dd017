"""A result's tables as an Excel workbook."""

import io
import math
from pathlib import Path
from typing import Any

import xlsxwriter

from deo_dist.experiments.statistics import Row
from deo_dist.report.rota import Rota
from deo_dist.report.targets import limits_of, times_of_levels
from deo_dist.report.units import Units
from deo_dist.runs.result import Simulation
from deo_dist.runs.storage import write_file
from deo_dist.study.metric_names import MetricName


def sheets(
    stored: dict[str, Any], study: dict[str, Any], verdicts: dict[tuple[str, str], str]
) -> dict[str, list[Row]]:
    """Return the tables of a solve's or a simulation's `stored` result, with their numbers unrounded."""
    result, units = Simulation.from_dict(stored), Units(study)
    rota, metrics = Rota(result, study), result.metrics or {}
    values = [{"decision": name, "value": value} for name, value in (result.design or {}).items()]
    total = [{"decision": "total", "cost": result.cost}] if result.design else []
    targets, times = [], times_of_levels(study)
    for name, side, limit in limits_of(study):
        low, high = stored.get("intervals", {}).get(name, (None, None))
        parts = MetricName.parse(name)
        targets.append(
            {
                "metric": parts.whole,
                "window": units.window(parts.window) or None,
                "side": side,
                "limit": limit,
                "within": times.get(parts.whole),
            }
            | {"on the sample": metrics.get(name), "true value, low": low, "true value, high": high}
            | {"verdict": verdicts.get((name, side))}
        )
    unit = {"time unit": study["time_unit"]} if "time_unit" in study else {}
    return {
        "Design": (stored.get("by_decision") or values) + total,
        "Rota": rota.shifts(),
        "By day": rota.grid(),
        "Contracts": rota.contracts(),
        "On duty": rota.duty_table(),
        "Targets": [row | unit for row in targets],
        "By period": [
            row | {"start": units.clock(row["start"]), "end": units.clock(row["end"], is_end=True)} | unit
            for row in result.by_window
        ],
        "By station": result.by_stage,
        "Metrics": [{"metric": n, "value": v} for n, v in metrics.items() if not MetricName.parse(n).window],
    }


def write_workbook(path: Path, tables: dict[str, list[Row]]) -> None:
    """Write each table that has rows on a sheet of its own. Text is never read as a formula or a link."""
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        heading = book.add_format({"bold": True, "bottom": 1})
        for name, rows in tables.items():
            if not rows:
                continue
            sheet, columns = book.add_worksheet(name), list(dict.fromkeys(key for row in rows for key in row))
            for j, column in enumerate(columns):
                sheet.write_string(0, j, column, heading)
                for i, value in enumerate((row.get(column) for row in rows), 1):
                    if isinstance(value, int | float) and math.isfinite(value):
                        sheet.write_number(i, j, value)
                    elif value is not None:
                        sheet.write_string(i, j, str(value))
            sheet.freeze_panes(1, 0)
            sheet.autofit()
    write_file(path, content.getvalue())
