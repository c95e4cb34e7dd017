import tomllib
from datetime import date, datetime, time, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from cases import QUIETLY, deo

from deo_dist import InputError, Study, inspect, load_study, simulate
from deo_dist.data import table
from deo_dist.data.reader import read_times
from deo_dist.data.settings import Data
from deo_dist.models.build import build_model

WELD = [1.5, 1234.25, 3.0]


def reading(content, arrivals=False, time_unit=None, **settings):
    if content is not None:
        Path("a [1].csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_times(Data(**{"file": "a [1].csv"} | settings), time_unit, arrivals=arrivals)


def read(content, **settings):
    return reading(content, **settings).times.tolist()


CLEAN = "größe,weld\na,1.5\nb,1234.25\nc,3\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", " \n")),
        *(CLEAN.replace(",", separator) for separator in ("\t", ";", "|", " ", "   ", ", ", " ; ")),
        CLEAN.rstrip(),
        CLEAN.replace("weld", " WELD "),
        f"Plant 3, exported 2024-01-31\n\n{CLEAN},\n,\n",
        "sep=;\n" + CLEAN.replace(",", ";"),
        "id;weld\na;1,5\nb;1.234,25\nc;3\n",
        "id;weld\na;1,5\nb;1\u202f234,25\nc;3\n",
        "id;weld\na;1.5\nb;1'234.25\nc;3\n",
        'id, weld\n"a,\nb", "1.5"\nb, "1,234.25"\nc, 3\n',
        "weld\n1,5\n1234,25\n3\n",
        "weld\n1,5\n1 234,25\n3\n",
        "weld\n1.5 s\n1234.25 sec\n0.05 min\n",
        "weld\n0:00:01.5\n0:20:34.25\n00:00:03\n",
        "weld\n0 days 00:00:01.500000\n0 days 00:20:34.250000\n0 days 00:00:03\n",
    ],
)
def test_an_ordinary_file_reads_as_a_clean_one(content):
    assert read(content, column="weld") == WELD


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("7 1.5 \n7 1234.25 \n7  3 \n", 2),
        ("Line C\n\n7\t1.5\n7\t1234.25\n7\t3\n", 2),
        ("a,1.5\nb,1234.25\nc,3\n", 2),
        (",1.5,\nb,1234.25,x\nc,3,y\n", 2),
        ("Report,,\nid,weld,by\na,1.5,x\nb,1234.25,x\nc,3,x\n", 2),
        ("1.5\n1234.25\n3\n", None),
        ("weld time\n1.5\n1234.25\n3\n", None),
        ("1,5\n1234,25\n3\n", None),
    ],
)
def test_columns_by_number(content, column):
    assert read(content, column=column) == WELD


@pytest.mark.parametrize(
    ("content", "settings", "message", "remedy", "expected"),
    [
        (
            "id;t\na;1,234\nb;2,500\n",
            {},
            "row 2, column 't': '1,234'.*decimal",
            {"decimal": ","},
            [1.234, 2.5],
        ),
        ("id;t\na;7\nb;2.500\n", {}, "row 3, column 't': '2.500'.*decimal", {"decimal": ","}, [7, 2500]),
        ("1,5\n2,5\n", {"column": 1}, "one number or several", {"separator": ","}, [1, 2]),
        ("t\n3:12\n", {}, "row 2.*m:ss or h:mm.*unit", {"unit": "minutes"}, [192]),
        ("t\n3:12\n", {}, "unit", {"unit": "hours"}, [11520]),
        ("Title\n\nid,t\na,1\n\nb,-2\n", {}, "row 6, column 't': '-2' is negative", {"skip_bad": True}, [1]),
        ("id,t\na,\nb,2\n", {}, "row 2, column 't': the empty cell.*skip_bad", {"skip_bad": True}, [2]),
        ("id,t\na,n/a\nb,2\nc,inf\n", {}, "row 2.*'n/a'.*1 more", {"skip_bad": True}, [2]),
        ("id,t\na,1\nb,2,5\nc,3\n", {}, "row 3: it has more cells", {"skip_bad": True}, [1, 3]),
        ("id,t\na,1\nb,2\nTotal,3\n", {}, "row 4.*total", {"where": {"id": {"not": "total"}}}, [1, 2]),
        ("t,t\n1,2\n", {}, "columns 1 and 2", {"column": 2}, [2]),
        ("u,v\n1,2\n", {"column": None}, "set column to one of 'u', 'v'", {"column": "v"}, [2]),
        (
            "k,t\nPacking,1\n",
            {"where": {"k": "packng"}},
            "did you mean 'Packing'",
            {"where": {"k": "PACKING"}},
            [1],
        ),
        ("ы,t\nж,1\nд,2\n".encode("cp1251"), {"where": {"ы": "д"}}, "no column", {"encoding": "cp1251"}, [2]),
        (
            "a,b\n01/02/2024 23:00,02/02/2024 01:00\n",
            {"column": None, "start": "a", "end": "b"},
            "row 2, column 'a'.*two dates.*date_format",
            {"date_format": "%d/%m/%Y"},
            [7200],
        ),
        (
            "a,b\n8:00,8:05\n9:10,9:00\n",
            {"column": None, "start": "a", "end": "b"},
            "row 3, column 'b'.*before its start",
            {"skip_bad": True},
            [300],
        ),
        (
            "t\n45300.25\n45300.5\n",
            {"arrivals": True, "timestamps": True},
            "spreadsheet's date",
            {"unit": "days"},
            [0, 21600],
        ),
        ("t\n8:00:00\n8:00:30\n", {"arrivals": True}, "gap or a time of day", {"timestamps": True}, [0, 30]),
    ],
)
def test_what_is_unclear_is_refused_with_the_setting_that_resolves_it(
    content, settings, message, remedy, expected
):
    with pytest.raises(InputError, match=rf"a \[1\].csv.*{message}"):
        read(content, **{"column": "t"} | settings)
    assert read(content, **{"column": "t"} | settings | remedy) == expected


def test_a_value_that_where_nearly_matches_is_reported():
    found = reading("k,t\nWeld,1\nweld.,2\n", column="t", where={"k": "Weld"})
    assert found.times.tolist() == [1]
    assert "'weld.' is not counted as 'Weld'" in found.notes[0]


def test_what_is_left_out_is_reported():
    Path("a.csv").write_bytes("Größen\nid,t\na,1\n\nb,x\nc,2\n".encode("cp1252"))
    service = {"file": "a.csv", "column": "t", "skip_bad": True}
    study = Study(line={"stage": [{"service": service, "servers": 2}]}, sample={"replicates": 2})
    notes = " ".join(simulate(study, **QUIETLY).notes)
    for expected in (
        "1252",
        "as a title",
        "1 blank",
        "left out, such as row 5",
        "identical",
        "order of starts",
    ):
        assert expected in notes


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y/%m/%d %H:%M",
        "%d.%m.%Y %H:%M:%S",
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M:%S %p",
        "%d-%b-%Y %H:%M",
        "%b %d, %Y %I:%M %p",
    ],
)
def test_timestamps(form):
    first = datetime(2024, 1, 31, 23, 50)
    cells = [f'"{(first + timedelta(minutes=m)).strftime(form)}"' for m in (0, 25, 745, 790)]
    spans = "from,to\n{},{}\n{},{}\n".format(*cells)
    assert read(spans, start="from", end="to", time_unit="minutes") == [25, 45]
    shuffled = "came at\n{2}\n{0}\n{3}\n{1}\n".format(*cells)
    assert read(shuffled, arrivals=True) == [0, 1500, 43200, 2700]
    with pytest.raises(InputError, match="moments, not durations"):
        read(shuffled)


def test_time_zones_and_midnight():
    assert read("a,b\n2024-03-31T01:59:00+01:00,2024-03-31T03:01:00+02:00\n", start=1, end=2) == [120]
    assert read("a,b\n23:59:30,0:00:15\n11:58 PM,12:01 AM\n", start=1, end=2) == [45, 180]
    assert read("t\n23:59:00\n0:01:00\n", arrivals=True, timestamps=True) == [0, 120]
    assert read("t\n26:00:00\n", time_unit="hours") == [26]


def test_a_switchboards_export():
    calls = "date\tcame\toutcome\tsecs\r\n990102\t0:00:10\tAGENT\t90\r\n990101\t23:59:00\tHANG\t0\r\n"
    calls += "990101\t23:58:10\tAGENT\t30\r\n"
    served = {"where": {"outcome": "AGENT"}, "time_unit": "minutes"}
    assert read(calls, column="came", date="date", arrivals=True, **served) == [0, 2]
    assert read(calls, column="secs", unit="seconds", **served) == [1.5, 0.5]
    assert read(calls, column="secs", where={"secs": {"min": 1, "max": 60}, "date": [990101, 990102]}) == [30]


def test_parquet_keeps_its_types():
    moments = [datetime(2024, 1, 1) + timedelta(seconds=s) for s in (0, 0.1, 60)]
    spans = [timedelta(seconds=s) for s in WELD]
    frame = pl.DataFrame({"x": [1 / 3, 1.234, 1e-9], "d": spans, "at": moments, "tags": [[1]] * 3})
    frame.with_columns(zoned=pl.col("at").dt.replace_time_zone("Europe/Rome")).write_parquet("a.parquet")
    assert read(None, file="a.parquet", column="x") == [1 / 3, 1.234, 1e-9]
    assert read(None, file="a.parquet", column="d") == WELD
    for name in ("at", "zoned"):
        assert read(None, file="a.parquet", column=name, arrivals=True) == [0, 0.1, 59.9]


def test_a_workbooks_stop_log():
    stops = [
        (date(2024, 5, 1), time(8, 0), time(8, 5), timedelta(minutes=5), 1 / 3),
        (date(2024, 5, 1), time(23, 50), time(0, 10), timedelta(minutes=20), 2),
        (date(2024, 5, 3), time(9, 0), time(9, 1), timedelta(hours=25), 3),
        (date(2024, 5, 3), time(9, 31), time(9, 32), timedelta(seconds=1.5), 4),
    ]
    with xlsxwriter.Workbook("a.xlsx") as book:
        book.add_worksheet("Cover").write_row(0, 0, ["nothing", 1])
        sheet = book.add_worksheet("Stops")
        sheet.write(1, 1, "Stops in May")
        sheet.write_row(3, 1, ["Day", "From", "To", "Lost", "x"])
        forms = [
            book.add_format({"num_format": f}) for f in ("yyyy-mm-dd", "h:mm", "h:mm", "[h]:mm:ss", "0.0")
        ]
        for row, stop in enumerate(stops, 4):
            for column, (value, form) in enumerate(zip(stop, forms, strict=True), 1):
                sheet.write(row, column, value, form)
    assert read(None, file="a.xlsx", column="lost") == [300, 1200, 90000, 1.5]
    assert read(None, file="a.xlsx", sheet=2, column="x") == pytest.approx([1 / 3, 2, 3, 4], rel=1e-15)
    span = {"file": "a.xlsx", "sheet": "stops", "start": "from", "end": "to", "time_unit": "minutes"}
    assert read(None, **span) == [5, 20, 1, 1]
    uptimes = reading(None, **span, date="day", between=True)
    assert uptimes.times.tolist() == [945, 30]
    assert "1 uptime spans two dates" in " ".join(uptimes.notes)
    with pytest.raises(InputError, match="several sheets, so set sheet: 'Cover', 'Stops'"):
        read(None, file="a.xlsx", column=1)
    with pytest.raises(InputError, match="sheet 'Stops', row 5, column 'Day'"):
        read(None, file="a.xlsx", column="day", unit="days", where={"day": {"min": 1}})


def test_an_event_log():
    log = "\ufeffts,at,id,tag\n1,1,b,s\n0,1,a,s\n4,1,a,f\n3,1,b,f\n4,2,a,s\n9,2,a,f\n9,2,b,s\n"
    log += "5,1,a,s\n6,1,a,f\n"
    pairs = {"id": "id", "event": "tag", "start": "s", "finish": "f"}
    with pytest.raises(InputError, match=r"row 9, column 'id': 'a' comes a second time.*repeats"):
        read(log, column="ts", where={"at": 1}, log=pairs)
    assert read(log, column="ts", where={"at": 1}, log=pairs | {"repeats": "first"}) == [4, 2]
    assert read(log, column="ts", where={"at": 1}, log=pairs | {"repeats": "all"}) == [4, 2, 1]
    with pytest.raises(InputError, match=r"row 8, column 'id': 'b' starts and does not finish.*skip_bad"):
        read(log, column="ts", where={"at": 2}, log=pairs)
    assert read(log, column="ts", where={"at": 2}, log=pairs, skip_bad=True) == [5]


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        ("p,r\n11PM-12AM,6\n12AM-1AM,18\n1AM-2AM,0\n", {"period": "p"}),
        ("p;r\n23:00;0,1\n00:00;0,3\n01:00;0\n", {"period": "p", "per": "minute"}),
        ("a,b,r\n6,7,6\n7,7:30,9\n7:30,8,9\n8,9,0\n", {"start": "a", "end": "b", "per": "period"}),
    ],
)
def test_arrivals_follow_a_table_of_rates(content, settings):
    Path("rates.csv").write_text(content)
    line = {"arrivals": {"file": "rates.csv", "rate": "r"} | settings, "stage": [{"service": 1}]}
    moments = build_model(Study(time_unit="hours", line=line, sample={"jobs": 48_000})).path(0).row(0)
    cycles = moments[-1] / 3
    assert np.bincount((moments % 3).astype(int), minlength=3) / cycles == pytest.approx([6, 18, 0], rel=0.03)
    # Poisson counts have a variance equal to their mean.
    assert np.bincount((moments // 3).astype(int))[:-1].var() == pytest.approx(24, rel=0.12)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("p,r\n6AM-7AM,1\n8AM-9AM,1\n", "row 3.*does not begin where"),
        ("p,r\n6:00-6:30,1\n", "not an hour long; set per"),
        ("p,r\nmorning,1\n", "row 2.*not a period"),
        ("p,r\n6-7,0\n", "every rate is zero"),
        ("p,r\n6-7,-1\n", "not a rate"),
    ],
)
def test_bad_rates(content, message):
    with pytest.raises(InputError, match=message):
        reading(content, rate="r", period="p", arrivals=True)


def test_resampling_draws_the_gaps_and_nothing_else():
    Path("a.csv").write_text("t\n0\n10\n30\n")
    line = {"arrivals": {"file": "a.csv", "timestamps": True, "resample": True}, "stage": [{"service": 1}]}
    gaps = np.diff(build_model(Study(line=line, sample={"jobs": 4000})).path(0).row(0))
    assert set(gaps) == {10, 20}
    assert gaps.mean() == pytest.approx(15, abs=0.3)


@pytest.mark.parametrize(
    "content", [b"", b"t\n", b"\n\n", b"PK\x03\x04junk", b"PAR1junk", bytes(range(256)), b't\n"1\n2\n']
)
def test_unreadable_files(content):
    with pytest.raises(InputError, match=r"a \[1\].csv"):
        read(content)


def test_a_file_beyond_the_limit_is_refused_unread():
    with Path("big.csv").open("wb") as file:
        file.truncate(table.LARGEST_FILE + 1)
    with pytest.raises(InputError, match="the limit is 2,000 MB"):
        read(None, file="big.csv")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("path", ['"data\\times.csv"', "'data\\times.csv'", '".\\data\\times.csv"'])
def test_a_study_saved_on_windows(encoding, path):
    Path("data").mkdir()
    Path("data/times.csv").write_text("2\n4\n")
    Path("s.toml").write_bytes(f"[[line.stage]]\r\nservice = {{ file = {path} }}\r\n".encode(encoding))
    assert simulate(load_study("s.toml"), **QUIETLY).metrics["throughput"] == 2 / 6


@pytest.mark.parametrize(
    ("name", "draw"),
    [
        ("exponential", lambda rng: rng.exponential(3, 3000)),
        ("lognormal", lambda rng: rng.lognormal(1, 0.8, 3000)),
        ("gamma", lambda rng: rng.gamma(3, 2, 3000)),
        ("weibull", lambda rng: rng.weibull(2, 3000)),
        ("uniform", lambda rng: rng.uniform(2, 5, 3000)),
        ("triangular", lambda rng: rng.triangular(2, 3, 9, 3000)),
    ],
)
def test_inspect_finds_the_distribution(name, draw):
    values = draw(np.random.default_rng(1))
    pl.DataFrame({"t": values}).write_csv("a.csv")
    [found] = inspect("a.csv").summaries
    assert (found.count, found.mean) == (3000, pytest.approx(values.mean()))
    assert tomllib.loads(found.fit)["service"]["dist"] == name
    assert found.fit_distance < 0.03


@pytest.mark.slow
def test_inspect_prints_a_line_that_works_in_a_study():
    Path("a.csv").write_text('the "task";[b]t\nPacking;0:01:00\nWeld;0:09:00\nPacking;0:03:00\n')
    shown = deo("inspect", "a.csv", "--where", 'the "task"=Packing').stdout
    assert "mean 120" in shown
    assert "[b]t: 2 values, in seconds" in shown
    [line] = [line for line in shown.splitlines() if "file =" in line]
    Path("s.toml").write_text(f"[[line.stage]]\n{line}\n")
    assert simulate("s.toml", **QUIETLY).metrics["throughput"] == 2 / 240
    assert "no column 'u'" in deo("inspect", "a.csv", "--column", "u", code=2).stderr
