import numpy as np
import pytest

from jax_blorc.cli.files.document import FileError
from jax_blorc.cli.files.reading import read

HOUR, DAY = 3600, 86_400


def table(tmp_path, name, cells, **options):
    rows = (f"{cell};{value}\n" for cell, value in zip(cells, ["3,5", "1,5", "4,5", "2,5"], strict=True))
    (tmp_path / "a.csv").write_text(f"{name};level\n{''.join(rows)}")
    return read(tmp_path / "a.csv", **options)


@pytest.mark.parametrize(
    ("name", "cells", "intervals"),
    [
        ("when", ["2024-02-28", "2024-02-29", "2024-03-02", "2024-03-03"], [DAY, 2 * DAY, DAY]),
        ("date", ["20240228", "20240229", "20240302", "20240303"], [DAY, 2 * DAY, DAY]),
        ("Datum", ["11.01.24", "12.01.24", "01.02.24", "02.02.24"], [DAY, 20 * DAY, DAY]),
        (
            "at",
            ["1/11/2024 11:00 PM", "1/12/2024 12:00 AM", "1/12/2024 2:00 AM", "1/12/2024 1:00 PM"],
            [HOUR, 2 * HOUR, 11 * HOUR],
        ),
        (
            "at",
            ["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00", "2024-03-31T03:00Z", "2024-03-31T04:00Z"],
            [HOUR, 2 * HOUR, HOUR],
        ),
        ("on", ["28-Feb-24", "February 29, 2024", "2 Mar 2024 01:00", "Apr 2024"], [DAY, 49 * HOUR, 719 * HOUR]),
        (
            "at",
            [
                "2024-03-31 14:05:00 UTC",
                "2024/03/31 17:05:00 +02:00",
                "Sun, 31 Mar 2024 17:05:00 GMT",
                "Sun Mar 31 2024 20:05:00 GMT+0200",
            ],
            [HOUR, 2 * HOUR, HOUR],
        ),
        (
            "at",
            [f"31.03.2024 {own}" for own in ("00:30 CET", "01:30 CET", "03:30 CEST", "05:30 CEST")],
            [HOUR] * 2 + [2 * HOUR],
        ),
        ("on", ["30.12.69", "31.12.69", "02.01.70", "03.01.70"], [DAY, 2 * DAY, DAY]),
        ("on", ["21-01-30", "21-01-31", "21-02-02", "21-02-03"], [DAY, 2 * DAY, DAY]),
        ("at", ["21/03/01 22:00", "21/03/01 24:00", "21/03/02 01:00", "21/03/02 03:00"], [2 * HOUR, HOUR, 2 * HOUR]),
        ("clock", ["23:59:58,5", "23:59:59", "00:00:01", "00:01"], [0.5, 2, 59]),
        (
            "day;clock",
            ["2024-01-01;23:00", "2024-01-02;00:00", "2024-01-02;03:00", "2024-01-04;03:00"],
            [HOUR, 3 * HOUR, 2 * DAY],
        ),
        ("t (s)", ["0,5", "1", "3,25", "4"], [0.5, 2.25, 0.75]),
    ],
)
def test_times_as_people_write_them(tmp_path, name, cells, intervals):
    (signal,) = table(tmp_path, name, cells).signals
    assert np.diff(signal.times.values).tolist() == intervals


@pytest.mark.parametrize(
    ("name", "cells"), [("year", [2020, 2020, 2021, 2021]), ("hour", [22, 23, 0, 1]), ("id", [1, 2, 7, 9])]
)
def test_what_does_not_tell_the_time_is_left_alone(tmp_path, name, cells):
    assert table(tmp_path, name, cells).signals[0].times is None


def test_a_column_can_be_named_and_a_bad_cell_is_reported(tmp_path):
    (signal,) = table(tmp_path, "dose", [5, 1, 7, 1], time="dose").signals
    assert signal.times.values.tolist() == [5, 1, 7, 1]
    cells = ["2024-01-01", "2024-01-02", "2024-13-01", "2024-01-09"]
    assert "line 4: '2024-13-01' in 'date' cannot be read" in table(tmp_path, "date", cells).notes[-1]
    assert len(table(tmp_path, "date", cells, time="none").notes) == 1
    with pytest.raises(FileError, match=r"line 4.*--time none"):
        table(tmp_path, "date", cells, time="1")
