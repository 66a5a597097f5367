import contextlib

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import flagcore
from flagcore import FlagError, export_set, import_set
from flagcore._common.text import parse_number
from flagcore._exchange.columns import Reading
from flagcore._exchange.matlab_script import parse_script
from flagcore._exchange.octave_text import parse_octave_text
from flagcore._exchange.table import parse_table

import model

numbers = st.complex_numbers(max_magnitude=1e30, allow_nan=False)
vectors = st.lists(numbers, min_size=3, max_size=8)


def matlab(value, unit="i", space=" "):
    value = complex(value)
    return f"{value.real!r}{space}{'-' if value.imag < 0 else '+'}{space}{abs(value.imag)!r}{unit}"


def pairs(row, separator=","):
    return "".join(f"{value.real:.9g}{separator}{value.imag:.9g}\n" for value in row)


WRITERS = {
    "a.mat": lambda path, row: scipy.io.savemat(path, {"x": row[:, None]}),
    "a.npy": np.save,
    "a.npz": lambda path, row: np.savez(path, x=row),
    "pairs.csv": lambda path, row: path.write_text(pairs(row)),
    "header.CSV": lambda path, row: path.write_text("Sequence 4\nReal,Imag\n" + pairs(row), "utf-8-sig"),
    "notes.csv": lambda path, row: path.write_text("re,im,note\n" + pairs(row).replace("\n", ",checked\n", 2)),
    "swapped.csv": lambda path, row: path.write_text("Q,I\n" + pairs(1j * row.conj())),
    "german.csv": lambda path, row: path.write_text(pairs(row, ";").replace(".", ","), "utf-16"),
    "row.csv": lambda path, row: path.write_text(",".join(matlab(value, space="") for value in row)),
    "python.csv": lambda path, row: np.savetxt(path, row),
    "a.m": lambda path, row: path.write_text(
        f"% fr = [1];\r\nclear all;\r\nfr = [{','.join(map(matlab, row))}].';\r\nx = fr;\r\nsystem('exit 1');\r\n"
    ),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("flags", ["prime", "steep"], indirect=True)
def test_every_format_imports_at_any_scale(flags, name, tmp_path):
    WRITERS[name](tmp_path / name, flags.transmit[0] * (300 - 40j))
    imported = import_set(tmp_path / name, "x", flags.max_delay, flags.max_doppler)
    assert imported.curtains == flags.curtains
    np.testing.assert_allclose(imported.transmit, flags.transmit, atol=1e-6)


@pytest.mark.parametrize("flags", ["burst1024", "trio1024"], indirect=True)
def test_an_exported_set_imports_again(flags, tmp_path):
    export_set(flags, tmp_path / "set.mat")
    back = import_set(tmp_path / "set.mat", "transmit", flags.max_delay, flags.max_doppler, reference="reference")
    assert (back.curtains, back.periodic) == (flags.curtains, flags.periodic)
    np.testing.assert_allclose([back.transmit, back.reference], [flags.transmit, flags.reference], atol=1e-12)
    export_set(flags, tmp_path / "set.cf32", sequence=flags.count - 1, amplitude=0.5)
    row = flags.transmit[-1]
    np.testing.assert_allclose(np.fromfile(tmp_path / "set.cf32", "<c8"), row / abs(row).max() / 2, atol=1e-6)


def test_bare_bursts_get_their_padding_and_extended_reference(tmp_path):
    flags = flagcore.design(200, 6, 4, periodic=False, iterations=20)
    np.save(tmp_path / "a.npy", flags.transmit[0, 6:-6])
    np.testing.assert_allclose(import_set(tmp_path / "a.npy", "x", 6, 4, periodic=False).reference, flags.reference)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.csv", pairs(model.noise(500)), "no curtain"),
        ("a.csv", pairs(model.noise(50)) + "1,oops\n", "line 51: 'oops' is not a number"),
        ("a.csv", "1,2\n#DIV/0!,3\n", "line 2: '#DIV/0!' is not"),
        ("a.csv", "1,2\n(0.5),3\n", "line 2: .* is not a number"),
        ("a.csv", "1\n2\n3.5\n", "real-valued"),
        ("a.csv", "", "no numbers"),
        ("a.m", "x = [1+2i, 3", "never closed"),
        ("a.m", "x = [1+2i, 3];\nx = 2 * x;", "line 2: x is computed"),
        ("a.m", "x = [1+2i, system('ls')];", "not a number"),
        ("a.m", "y = [1+2i, 3];", "no array 'x' .*y"),
        ("a.mat", "MATLAB 7.3 MAT-file", "-v7"),
        ("a.mat", "rubbish" * 50, "damaged"),
        ("a.xlsx", "", "unknown file type"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_is_named_with_its_cause(name, content, words, tmp_path):
    (tmp_path / name).write_text(content)
    with pytest.raises(FlagError, match=f"{name}: .*{words}"):
        import_set(tmp_path / name, "x", 4, 4)


@given(numbers, st.sampled_from("ijIJ"), st.sampled_from(["", " "]))
def test_numbers_read_back(value, unit, space):
    assert parse_number(matlab(value, unit, space)) == parse_number(repr(value)) == value


@given(vectors, st.sampled_from([",", ";", ", ...\n", " ", "\n"]), st.sampled_from(["", ".'", "'"]))
def test_scripts_read_back(values, separator, transpose):
    script = f"a = [{separator.join(map(matlab, values))}]{transpose}; % b = [1]\nb = a;"
    assert np.array_equal(parse_script(script)["b"].ravel(), np.conj(values) if transpose == "'" else values)


@given(vectors, st.sampled_from([",", ";", "\t"]))
def test_tables_read_back(values, separator):
    rows = "".join(f"{0.5 + 0.25 * n}j{separator}{matlab(value, space='')}\n" for n, value in enumerate(values))
    assert np.array_equal(dict(parse_table(f"a{separator}b\n{rows}", Reading()))["b"], values)


@given(st.text("0123456789.,;+-eij[]()'\"%=x{} \t\n\0", max_size=60))
@pytest.mark.parametrize("parse", [parse_script, parse_octave_text, lambda text: dict(parse_table(text, Reading()))])
def test_any_text_parses_or_is_refused(parse, text):
    with contextlib.suppress(FlagError):
        assert all(isinstance(value, np.ndarray) for value in parse(text).values())
