"""A waveform's file is read as its author meant it, or refused with the option that settles the doubt."""

import io
import json

import numpy as np
import pytest
import scipy.io

import flagcore
from flagcore import FlagError

RANDOM = np.random.default_rng(7)
N = 96
CODE, OTHER, THIRD = RANDOM.choice([-1, 1], (3, N))
BITS = (CODE + 1) // 2
REAL = RANDOM.standard_normal(N).round(5)
IQ = REAL + 1j * RANDOM.standard_normal(N).round(5)
SIZE, DEGREES = np.abs(IQ), np.angle(IQ, deg=True)
COUNT = np.arange(N)
EMPTY = np.full(N, "")
TIME = (COUNT - 20) / 3e6


def table(header, *columns, sep=","):
    lines = [sep.join(map(str, row)) for row in zip(*(column.tolist() for column in columns), strict=True)]
    return "\n".join([header, *lines] if header else lines) + "\n"


def wrapped(values, width, sep=" ", end=""):
    return (end + "\n").join(sep.join(map(str, values[at : at + width])) for at in range(0, len(values), width))


def savetxt(*columns, **options):
    np.savetxt(text := io.StringIO(), np.transpose(columns), **options)
    return text.getvalue()


def octave(name, kind, sizes, body):
    return (
        f"# Created by Octave\n# name: fs\n# type: scalar\n8\n\n\n# name: {name}\n# type: {kind}\n{sizes}\n{body}\n\n"
    )


def imported(tmp_path, name, content, transmit="all", **options):
    path = tmp_path / name
    if isinstance(content, str):
        path.write_text(content, encoding="utf-8")
    elif name.endswith(".npy"):
        np.save(path, content)
    elif name.endswith(".npz"):
        np.savez(path, **content)
    else:
        scipy.io.savemat(path, content)
    return flagcore.import_set(path, transmit, 4, 2, plain=True, **options).transmit


def assert_rows(rows, expected):
    expected = np.atleast_2d(expected)
    np.testing.assert_allclose(rows, expected / np.linalg.norm(expected, axis=1, keepdims=True), atol=1e-6)


OCTAVE_IQ = octave("x", "complex matrix", f"# rows: {N}\n# columns: 1", "\n".join(f" ({z.real},{z.imag})" for z in IQ))
READ = {
    "time and volts": ("a.csv", table("Time (us),Voltage (V)", TIME, REAL), {}, REAL),
    "time last": ("a.csv", table("Q;I;Zeit", IQ.imag, IQ.real, TIME, sep=";").replace(".", ","), {}, IQ),
    "rounded times": ("a.txt", savetxt(1e6 * TIME, REAL, fmt=["%.2f", "%.5f"]), {}, REAL),
    "time, no header": ("a.csv", table("", TIME, IQ.real, IQ.imag), {}, IQ),
    "an oscilloscope": ("a.csv", "Model,DS1\nRate,3e6\n\nX,CH1\n" + table("Second,Volt", TIME, REAL), {}, REAL),
    "NumPy's header": ("a.csv", savetxt(IQ.imag, IQ.real, delimiter=",", header="Q,I"), {}, IQ),
    "units, blanks": ("a.txt", table("Mag (V)  Phase (deg)", SIZE, DEGREES, sep="  "), {}, IQ),
    "decibels": ("a.csv", table("phase_rad,magnitude_dB", np.angle(IQ), 20 * np.log10(SIZE)), {}, IQ),
    "units below": ("a.csv", "abs,angle\n" + table("V,deg", SIZE, DEGREES), {}, IQ),
    "one of two codes": ("a.csv", table("PRN1,PRN2", CODE, OTHER), {"transmit": "PRN1"}, CODE),
    "both codes": ("a.csv", table("PRN1,PRN2", CODE, OTHER), {"transmit": ["prn2", "PRN1"]}, [OTHER, CODE]),
    "labelled rows": (
        "a.csv",
        f"PRN1,{wrapped(CODE, N, ',')}\nPRN2,{wrapped(OTHER, N, ',')}",
        {"transmit": "PRN2"},
        OTHER,
    ),
    "a named pair": ("a.csv", table("a_re,a_im,b_re,b_im", CODE, OTHER, IQ.real, IQ.imag), {"transmit": "b"}, IQ),
    "three codes": ("a.csv", table("a,b,c", CODE, OTHER, THIRD), {}, [CODE, OTHER, THIRD]),
    "a list": ("a.txt", str(CODE.tolist()), {}, CODE),
    "a list in a CSV": ("a.csv", f"[{wrapped(CODE, 16, ', ', ',')}]\n", {}, CODE),
    "a C array": ("a.txt", f"{{{wrapped(CODE, 16, ', ', ',')}}};", {}, CODE),
    "an assigned list": ("a.txt", f"code = [{wrapped(CODE, 16, ', ', ',')}]", {}, CODE),
    "a complex list": ("a.txt", str(IQ.tolist()), {}, IQ),
    "NumPy's print": ("a.txt", str(CODE[:95]), {}, CODE[:95]),
    "JSON pairs": ("a.json", json.dumps(np.c_[IQ.real, IQ.imag].tolist(), indent=1), {}, IQ),
    "pandas, I and Q": ("a.csv", table(",I,Q", COUNT, IQ.real, IQ.imag), {}, IQ),
    "pandas, a series": ("a.csv", table(",0", COUNT, CODE), {}, CODE),
    "pandas, complex": ("a.csv", table(",0", COUNT, IQ), {}, IQ),
    "pandas, no names": ("a.csv", table(",0,1", COUNT, IQ.real, IQ.imag), {}, IQ),
    "pandas, no index": ("a.csv", table("0", 1.0 * CODE), {}, CODE),
    "pandas, one row": ("a.csv", f",{wrapped(COUNT, N, ',')}\n0,{wrapped(CODE, N, ',')}\n", {}, CODE),
    "pandas, dates": ("a.csv", table(",0", np.datetime64("2020-01-01") + COUNT, REAL), {}, REAL),
    "pandas, numbered codes": ("a.csv", table(",1,2", COUNT, CODE, OTHER), {"transmit": "1"}, CODE),
    "pandas, transposed": (
        "a.csv",
        f",{wrapped(COUNT, N, ',')}\nQ,{wrapped(IQ.imag, N, ',')}\nI,{wrapped(IQ.real, N, ',')}\n",
        {},
        IQ,
    ),
    "pandas, a named index": ("a.csv", table("n,0", COUNT, REAL), {}, REAL),
    "R, no name over the index": ("a.txt", table('"Q" "I"', COUNT + 1, IQ.imag, IQ.real, sep=" "), {}, IQ),
    "an index last": ("a.csv", table("Q,I,", IQ.imag, IQ.real, COUNT), {}, IQ),
    "full-width digits": ("a.csv", table("\uff0d\uff11", CODE), {}, np.r_[-1, CODE]),
    "rows counted by i": ("a.csv", table("i,I,Q", COUNT, IQ.real, IQ.imag), {}, IQ),
    "MATLAB's row ends": ("a.txt", table("", IQ.real, IQ.imag).replace("\n", ";\n"), {}, IQ),
    "a delimiter after Q": ("a.csv", table("", IQ.real, IQ.imag).replace("\n", ",\n"), {}, IQ),
    "an empty column of notes": ("a.csv", table("chip,notes", CODE, EMPTY), {}, CODE),
    "Octave": ("a.mat", OCTAVE_IQ, {}, IQ),
    "Octave, a row": ("a.txt", octave("c", "matrix", f"# rows: 1\n# columns: {N}", wrapped(CODE, N)), {}, CODE),
    "Octave, logical": ("a", octave("c", "bool matrix", f"# ndims: 2\n 1 {N}", wrapped(BITS, 1)), {}, CODE),
    "a title apart": ("a.csv", table('My code\n""\nchip', CODE), {}, CODE),
    "spaced lines": ("a.csv", table("", REAL).replace("\n", "\n\n"), {}, REAL),
    "a spaced complex": ("a.txt", "".join(f"  {z.real} {'+-'[int(z.imag < 0)]} {abs(z.imag)}i\n" for z in IQ), {}, IQ),
    "boolean": ("a.npy", BITS.astype(bool), {}, CODE),
    "logical": ("a.mat", {"code": BITS.astype(bool), "fs": 8}, {}, CODE),
    "time in an array": ("a.npy", np.c_[TIME, REAL], {}, REAL),
    "records": ("a.npy", np.rec.fromarrays([IQ.imag, IQ.real], names="q,i"), {}, IQ),
    "two variables": ("a.mat", {"I": IQ.real, "Q": IQ.imag}, {"transmit": ["I", "Q"]}, IQ),
    "beside a scalar": ("a.npz", {"x": IQ, "fs": 8.0}, {}, IQ),
    "a pulse": ("a.npy", 1 * (COUNT < 9), {}, 1 * (COUNT < 9)),
}
DOUBTFUL = {
    "decimal commas": ("a.csv", table("", REAL).replace(".", ","), {"decimal": ","}, REAL),
    "titled decimal commas": ("a.csv", table("Wert", REAL).replace(".", ","), {"decimal": ","}, REAL),
    "thousands": (
        "a.csv",
        table("", CODE, OTHER, sep=";").replace("1", "1,250"),
        {"decimal": ",", "pairs": "iq"},
        CODE + 1j * OTHER,
    ),
    "no unit": ("a.csv", table("magnitude,phase", SIZE, DEGREES), {"pairs": "polar-deg"}, IQ),
    "polar, no header": ("a.csv", table("", SIZE, np.angle(IQ)), {"pairs": "polar-rad"}, IQ),
    "polar in an array": ("a.npy", np.c_[SIZE, np.angle(IQ)], {"pairs": "polar-rad"}, IQ),
    "two named codes": ("a.csv", table("PRN1,PRN2", CODE, OTHER), {"pairs": "none"}, [CODE, OTHER]),
    "two codes": ("a.npy", np.array([CODE, OTHER]), {"pairs": "none"}, [CODE, OTHER]),
    "two channels": ("a.csv", table("t,CH1,CH2", TIME, IQ.real, IQ.imag), {"pairs": "iq"}, IQ),
    "wrapped at 16": ("a.txt", wrapped(CODE, 16), {"layout": "wrapped"}, CODE),
    "wrapped at 3": ("a.csv", wrapped(CODE, 3, ",", ","), {"layout": "wrapped"}, CODE),
    "wrapped, with a rest": ("a.csv", wrapped(CODE[:95], 16, ","), {"layout": "wrapped"}, CODE[:95]),
    "wrapped under a comment": ("a.txt", "# one two three\n" + wrapped(CODE, 16), {"layout": "wrapped"}, CODE),
    "wrapped in a script": ("a.m", f"c = [{wrapped(CODE, 16)}];", {"layout": "wrapped"}, CODE),
    "columns": ("a.csv", table("", CODE, OTHER, THIRD), {"layout": "columns"}, [CODE, OTHER, THIRD]),
    "bits": ("a.csv", table("chip", BITS), {"bits": "bpsk"}, CODE),
    "keyed": ("a.npy", BITS, {"bits": "ook"}, BITS),
    "a string of bits": ("a.txt", "Gold code\n" + wrapped(BITS, 16, ""), {"layout": "wrapped", "bits": "bpsk"}, CODE),
    "pandas, whole numbers": ("a.csv", table("0", CODE), {"header": True}, CODE),
    "a first sample of 0": ("a.csv", table("0", REAL), {"header": False}, np.r_[0, REAL]),
    "pandas, bits": ("a.csv", table("0", BITS), {"header": True, "bits": "bpsk"}, CODE),
    "pandas, a row's number": ("a.csv", f"0,{wrapped(REAL, N, ',')}", {"header": True}, REAL),
    "a count first": ("a.txt", table(str(N), REAL), {"header": True}, REAL),
    "truth values": ("a.csv", table("", COUNT, BITS > 0), {"bits": "bpsk"}, CODE),
    "no Q": ("a.csv", table("", REAL, EMPTY), {"pairs": "none"}, REAL),
    "no Q after a semicolon": ("a.csv", table("", REAL, EMPTY, sep=";"), {"pairs": "none"}, REAL),
    "no I before a tab": ("a.tsv", table("", EMPTY, REAL, sep="\t"), {"pairs": "none"}, REAL),
    "NaN for Q": ("a.csv", table("", TIME, REAL, np.full(N, np.nan)), {"pairs": "none"}, REAL),
    "a heading and no Q": ("a.csv", table("I,Q", REAL, EMPTY), {"transmit": "I"}, REAL),
    "settings on each line": ("a.csv", table("x,fs,fc", REAL, 0 * COUNT + 8, 0 * COUNT + 9), {"transmit": "x"}, REAL),
    "a marker beside I and Q": ("a.csv", table("I,Q,marker", IQ.real, IQ.imag, BITS), {"transmit": ["I", "Q"]}, IQ),
    "uneven times": ("a.csv", table("time,v", TIME**3, REAL), {"transmit": "v"}, REAL),
    "times beside a variable": ("a.mat", {"t": TIME, "x": IQ}, {"transmit": "x"}, IQ),
}
LINES = table("", CODE).split()
REFUSED = {
    "line 31: the row is empty": "\n".join([*LINES[:30], "", *LINES[30:]]),
    "line 32: the row is empty": "\n".join(["x", *LINES[:30], '""', *LINES[30:]]),
    "line 2: the row is empty": table('x\n""', REAL),
    "line 2: 'about' is not a number": table("x\nabout 0.5", REAL),
    "line 1: 3.777 may be a fraction or mean 3777": table("3.777;-412", CODE, OTHER, sep=";"),
    "line 97: the row is empty": table("", IQ.real, IQ.imag) + ",\n1.5,2\n",
    "line 1: the value in column 31 is missing": ",".join([*LINES[:30], "", *LINES[30:]]),
    "line 2: the value in column 2 is missing": table("I,Q\n0.5,", IQ.real, IQ.imag),
    "line 2: '0.5V' is not a number": table("x\n0.5V", REAL),
    "line 1: 'oops' is not a number": table("oops,0.5", IQ.real, IQ.imag),
    "line 97: it has 2 numbers": table("", REAL) + "1 2\n",
    "does not rise in even steps": table("time,v", np.delete(np.arange(N + 1), 40), REAL),
    "spectrum": table("Frequency (Hz),re,im", COUNT, IQ.real, IQ.imag),
    "'phase' is only a part": table("phase", DEGREES),
    "'Q' is only a part": table("Q", REAL),
    "'index' seems to hold times": table(",0", np.delete(np.arange(N + 1), 40), REAL),
    "'code = 1' is not a number": "code = 1," + ",".join(LINES),
    r"'1\)' is not a number": ",".join(LINES) + ",1)",
    r"line 1: 'x' is not a number": table("x = [1", CODE),
    "V' is not a number": table("", IQ.real, IQ.imag).replace("\n", "V\n"),
    "line 1: the value in column 1 is missing": ",".join(["", *LINES]),
    "closing bracket": str(CODE.tolist())[:-9],
    r"'\.\.\.' is not a number": "[1 -1 1 ... 1 1 -1]",
    "has 95 of its 96 values": OCTAVE_IQ.strip().rpartition("\n")[0],
    "not text": "PK\3\4\0\0",
}


@pytest.mark.parametrize("case", READ)
def test_a_file_that_says_what_it_holds_is_read(case, tmp_path):
    name, content, options, expected = READ[case]
    assert_rows(imported(tmp_path, name, content, **options), expected)


@pytest.mark.parametrize("case", DOUBTFUL)
def test_a_doubt_is_refused_with_the_option_that_settles_it(case, tmp_path):
    name, content, options, expected = DOUBTFUL[case]
    with pytest.raises(FlagError, match=f"{name}: .*--{next(iter(options))}"):
        imported(tmp_path, name, content)
    assert_rows(imported(tmp_path, name, content, **options), expected)


@pytest.mark.parametrize("words", REFUSED)
def test_nothing_is_passed_over(words, tmp_path):
    with pytest.raises(FlagError, match=words):
        imported(tmp_path, "a.csv", REFUSED[words])


def test_a_name_that_is_not_there_is_refused(tmp_path):
    with pytest.raises(FlagError, match=r"no column 'PRN3' \(it holds: PRN1, PRN2\)"):
        imported(tmp_path, "a.csv", table("PRN1,PRN2", CODE, OTHER), "PRN3")


def test_bits_in_python(caplog):
    with pytest.raises(FlagError, match='bits="bpsk"'):
        flagcore.waveform(BITS)
    assert_rows(flagcore.waveform(BITS + 1j * (OTHER > 0), bits="bpsk").transmit, CODE + 1j * OTHER)
    assert_rows(flagcore.waveform(BITS > 0).transmit, CODE)
    assert "taken as BPSK" in caplog.text


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_a_flag_is_imported_at_any_scale(scale, tmp_path):
    sent = flagcore.load("n1024").transmit[0].astype(complex)
    np.save(tmp_path / "usual.npy", 3 * sent)
    np.save(tmp_path / "scaled.npy", scale * sent)
    usual, scaled = (flagcore.import_set(tmp_path / name, "all", 16, 8) for name in ("usual.npy", "scaled.npy"))
    np.testing.assert_allclose(scaled.transmit, usual.transmit, atol=1e-6)
