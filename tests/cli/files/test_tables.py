import numpy as np
import pandas as pd
import pytest
from numpy import nan

from jax_blorc.cli.files import limits
from jax_blorc.cli.files.reading import FileError, read


@pytest.fixture
def table(tmp_path):
    def load(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(path, **options)

    return load


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1.5e+02\n1.25e+02\n", {}, {"column 1": [150, 125]}),
        ("v\n1.5\n\n2.5\n\n", {}, {"v": [1.5, nan, 2.5]}),
        ("v\r\r\n1.5\r\r\n2.5\r\r\n", {}, {"v": [1.5, 2.5]}),
        ("Run 5, left\nRate,100\n\nt,v\n0,1.5\n\n1,\n2,NA\n3,2\n", {}, {"v": [1.5, nan, nan, 2]}),
        ("Title,,\n2024\ntime,a,b\ns,mV,mV\n0,1,5\n1,3,4\nTotal,4,9\n", {}, {"a": [1, 3], "b": [5, 4]}),
        ("Zeit;Wert\n0;1.234,5\n1;−2,5\n", {}, {"Wert": [1234.5, -2.5]}),
        ("a;b\n1,250;2,5\n3,500;1,0\n", {}, {"a": [1.25, 3.5], "b": [2.5, 1]}),
        ("sep=;\nid;v\n1;5\n2;3\n", {}, {"v": [5, 3]}),
        ('# 5" pipe\n# t v\n 0   1.5\n 1\t2.5\n', {}, {"v": [1.5, 2.5]}),
        ('# size,"5\nt,v\n0,1.5\n1,2.5\n', {}, {"v": [1.5, 2.5]}),
        ("1,5 2,5\n3,5 0,5\n", {}, {"column 1": [1.5, 3.5], "column 2": [2.5, 0.5]}),
        ("1,\t2.5\n3,\t0.5\n", {}, {"column 1": [1, 3], "column 2": [2.5, 0.5]}),
        ("2024-01-01 10:00,5\n2024-01-01 10:01,3\n", {}, {"column 2": [5, 3]}),
        ("0.0,5.5\n0.1,3.5\n0.3,4.5\n0.4,1.5\n", {}, {"column 2": [5.5, 3.5, 4.5, 1.5]}),
        ("T,zip\n21.5,01234\n20.5,99999\n22,10115\n", {}, {"T": [21.5, 20.5, 22]}),
        ('"a" "b"\n"1" 2.5 7\n"2" 1.5 8\n', {"columns": "b"}, {"b": [7, 8]}),
        ("v,qc_flag,mask\n2.5,0,1\n1.5,4,0\n", {}, {"v": [2.5, 1.5]}),
        ("tag,v\n#1,2.5\n#2,1.5\n", {}, {"v": [2.5, 1.5]}),
        ("a,b\n1,2.5\n3\n2,1.5\n", {}, {"a": [1, 3, 2], "b": [2.5, nan, 1.5]}),
        ("1,5\n2,7\n", {"decimal": ","}, {"column 1": [1.5, 2.7]}),
        ("1,5\n2,7\n", {"delimiter": "none"}, {"column 1": [1.5, 2.7]}),
        ("1,5\n2,7\n", {"delimiter": ","}, {"column 1": [1, 2], "column 2": [5, 7]}),
        ("id;v\n1;1.234\n2;2.345\n", {"decimal": ","}, {"v": [1234, 2345]}),
        ("time,400\n0,1.5\n1,2.5\n", {"header": True}, {"400": [1.5, 2.5]}),
        ('"Month","v"\n"2001-01",212\n"2001-02",194\n"2001-03",201\n', {}, {"v": [212, 194, 201]}),
        ('"Jan 2001",212\n"Feb 2001",194\n', {}, {"column 2": [212, 194]}),
        ("X,CH1,\nSecond,Volt,\n0,1.5,\n1e-3,0.5,\n", {}, {"CH1": [1.5, 0.5]}),
        ("t,v,by\ns,mV,me\n0,1.5,me\n1,0.5,me\n", {}, {"v": [1.5, 0.5]}),
        ("X,CH1\nSecond,Volt\n0,1.5\n1,0.5\n", {"columns": "volt"}, {"CH1": [1.5, 0.5]}),
        ("t,flux\nticks,jansky\n0,1.5\n1,0.5\n", {"columns": "flux"}, {"jansky": [1.5, 0.5]}),
        ("Operator,Bob\nsite,v\nA,1.5\nB,0.5\n", {}, {"v": [1.5, 0.5]}),
        ("#      t level  sd\n     0.5   1.5 0.2\n     0.7   0.5 0.1\n", {"columns": "level"}, {"level": [1.5, 0.5]}),
        ("# Level of water\n1 7.5 3\n5 2.5 1\n", {"columns": "2"}, {"column 2": [7.5, 2.5]}),
        ("t,v\n0,1.5\n1,-99.990\n2,2\n", {"missing": [-99.99]}, {"v": [1.5, nan, 2]}),
        ("time,a,b\n0,1,x\n1,2,y\n", {"columns": "A, 1"}, {"a": [1, 2], "time": [0, 1]}),
    ],
)
def test_values(table, text, options, expected):
    document = table(text, **options)
    np.testing.assert_equal({signal.name: signal.values.tolist() for signal in document.signals}, expected)
    assert document.encode([signal.values for signal in document.signals]) == text.encode()
    new = [signal.values + 0.25 for signal in document.signals]
    np.testing.assert_equal([signal.values for signal in table(document.encode(new), **options).signals], new)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_only_the_numbers_change(table, encoding, ending):
    template = 'Essai n°1\n\nsite;débit\n"a;""b""\nc"; {}\nZürich;\n007;"{}"'.replace("\n", ending)
    document = table(template.format("1,50", "2,25").encode(encoding))
    assert [signal.name for signal in document.signals] == ["débit"]
    assert document.encode([np.array([1.625, 9, -2])]) == template.format("1,6250", "-2,0000").encode(encoding)


def test_code_page_is_noted_and_can_be_named(table):
    data = "имя,вес\nа,1.5\nб,2.5\n".encode("cp1251")
    assert any("--encoding" in note for note in table(data).notes)
    assert table(data, encoding="cp1251").signals[0].name == "вес"


def test_new_decimal_comma_is_quoted(table):
    assert table('id,v\n1,"1,5"\n2,3\n').encode([np.array([1.5, 2.5])]) == b'id,v\n1,"1,5"\n2,"2,5000"\n'


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1,5\n2,7\n", {}, "--delimiter"),
        ("id\tv\n1\t1,234\n2\t2,345\n", {}, "--decimal"),
        ("id;v\n1;1.234\n2;2.345\n", {}, "--decimal"),
        ("id;v\n1;1,5\n2;2.5\n", {}, "line 3.*--decimal"),
        ("time,400\n0,1.5\n1,2.5\n", {}, "--header or --no-header"),
        (",0,1\n0,1.5,2.5\n1,0.5,3.5\n2,2.5,1.5\n", {}, "--header or --no-header"),
        ("t,v\n0,1.5\n1,<0.1\n2,2.5\n", {}, "line 3: '<0.1'"),
        ("date,v\n2020-01-01,#DIV/0!\n2020-01-02,5\n2020-01-03,7\n", {}, "line 2: '#DIV/0!' in 'v'"),
        ("date,v\n31 Jan 2020,broken\n1 Feb 2020,5\n2 Feb 2020,7\n", {}, "line 2: 'broken' in 'v'"),
        ("2020-01-01,broken\n2020-01-02,5\n2020-01-03,7\n", {}, "line 1: 'broken'"),
        ("site,v\nnorth,<0.1\nsouth,5\neast,7\n", {}, "line 2: '<0.1' in 'v'"),
        ("v\n#VALUE!\nERR\n5\n7\n6\n", {}, "line 2: '#VALUE!' in 'v'"),
        ("#      date level\n2001 2001.1   4.5\n2001 2001.2   3.5\n", {"columns": "level"}, "no column 'level'"),
        ("#      mean level   sd\n2001.1      4.5    0.2\n2001.2      3.5    0.1\n", {"columns": "mean"}, "no column"),
        ("# level gauge\n1 4.5\n2 3.5\n3 5.5\n4 4.5\n", {"columns": "level"}, "runs like a time.*position"),
        ("t,v\n0,1.5\n1,inf\n2,2.5\n", {}, "line 3.*finite"),
        ("t,v\n0,1.5\n1,2,5\n2,2.5\n3,1.5\n", {}, "line 3 has 3 cells"),
        ("t,a,b\n0,1.5,2\n1,2.5,3\n2,1.5,3\n3,1.", {}, "line 5.*truncated"),
        ("t a b\n0 1.5 2\n1 3\n2 1.5 3\n", {}, "line 3 has 2 cells"),
        ('v,note\n1.5,a\n2.5,a\n3.5,"b\n1.5,c\n', {}, "line 4 opens a quote"),
        ("t,v\n0,1.5\n", {"columns": "w"}, "no column 'w'.*'v'"),
        ("v,v\n0,1.5\n", {"columns": "v"}, "--columns 1 or 2"),
        ("time,note\n0,a\n1,b\n", {}, "--columns"),
        ("t,v\n", {}, "no rows"),
        ("\n\n", {}, "no rows"),
        ("v\n1\n", {"encoding": "klingon"}, "--encoding"),
        (b"v\xe9\n1\n", {"encoding": "utf-8"}, "--encoding"),
    ],
)
def test_doubt_is_reported(table, text, options, message):
    with pytest.raises(FileError, match=f"table.csv: .*{message}"):
        table(text, **options)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    ("period", "fields", "share_kept"),
    [
        ("MS", "%Y %m {decimal:.3f}", 1),
        ("MS", "%y %m", 1),
        ("MS", "%m", 1),
        ("QS", "%Y %m {serial} {decimal:.4f}", 0.8),
        ("D", "%d %m %Y", 0.3),
        ("3h", "%Y %j %H", 1),
        ("15min", "%Y %m %d %H %M", 0.9),
    ],
)
def test_a_calendar_without_a_header_is_left_alone(table, rng, period, fields, share_kept, direction):
    dates = [date for date in pd.date_range("2001-11-20", periods=200, freq=period) if rng.random() < share_kept]
    counts, lines = rng.integers(1, 13, len(dates)), []
    for date, count in list(zip(dates, counts, strict=True))[::direction]:
        form = fields.format(decimal=date.year + date.day_of_year / 367, serial=date.toordinal())
        lines.append([*(f"{float(cell):.10g}" for cell in date.strftime(form).split()), str(count)])
    (signal,) = table("".join("\t".join(line) + "\n" for line in lines)).signals
    np.testing.assert_array_equal(signal.values, counts[::direction])


def test_readings_are_not_taken_for_a_calendar(table, rng):
    for _ in range(50):
        wave = 6.5 + 5 * np.sin(np.arange(60) / rng.uniform(1, 5))
        readings = np.rint([rng.normal(wave, 0.5), rng.normal(2000, 9, 60), rng.poisson(0.5, 60)]).T
        assert len(table("".join(f"{a:g};{b:g};{c:g}\n" for a, b, c in readings)).signals) == 3


@pytest.mark.parametrize("delimiter", ["\t", " ", ";"])
def test_cells_are_counted_before_rows_are_split(table, monkeypatch, delimiter):
    monkeypatch.setattr(limits, "MAX_TABLE_CELLS", 100)
    for options in ({}, {"delimiter": delimiter}):
        with pytest.raises(FileError, match="too large"):
            table(delimiter.join(["text"] * 200), **options)


@pytest.mark.parametrize(
    ("content", "unit"), [("1,2\n" * 5_000_001, "lines"), ("1 " * 100_009, "columns")], ids=["long", "wide"]
)
def test_a_table_is_measured_before_it_is_decoded(table, monkeypatch, content, unit):
    monkeypatch.delattr("jax_blorc.cli.files.tables.table.decode")
    with pytest.raises(FileError, match=f"too large.*{unit}"):
        table(content)


@pytest.mark.parametrize(
    ("name", "level"),
    [
        *((name, 4) for name in ["flux_err", "FluxError (Jy)", "e_flux", "fluxerr", "flux SD", "sigma_flux", "error"]),
        ("flux_err_hi", 4),
        ("flux_var", 2),
        ("flux_ivar", 0.5),
        *((name, None) for name in ["error_rate", "mag_err", "E", "flux_2"]),
    ],
)
@pytest.mark.parametrize("columns", [None, "flux"])
def test_error_bars_belong_to_their_column(table, name, level, columns):
    signals = table(f"time,flux,{name}\n1,7,4\n2,5,\n3,8,4\n4,6,4\n", columns=columns).signals
    if level is None:
        assert signals[0].errors is None and len(signals) == (1 if columns else 2)
    else:
        assert [signal.name for signal in signals] == ["flux"]
        np.testing.assert_array_equal(signals[0].errors, [level, nan, level, level])


def test_an_error_that_is_signed_or_asked_for_is_a_signal(table):
    assert len(table("speed,speed_error\n7,1\n5,-2\n8,1\n6,-1\n").signals) == 2
    assert len(table("flux,flux_err\n7,1\n5,2\n8,1\n6,1\n", columns="flux,flux_err").signals) == 2
    assert len(table("t,error\n1,1\n2,2\n3,1\n4,1\n").signals) == 1


def test_error_bars_that_are_no_numbers_do_not_stop_the_reading(table):
    (signal,) = table("flux,flux_err\n7,1\n5,<0.1\n8,1\n6,1\n", columns="flux").signals
    assert signal.values.tolist() == [7, 5, 8, 6] and np.isnan(signal.errors).all()
