"""A file gives the problem that it states, or an error that names the cause."""

import bz2
import gzip
import sys

import jax
import numpy as np
import pytest

import fastfb_jax as fb

pytestmark = pytest.mark.quick

inf = np.inf

MPS = """\
* A comment.
NAME          BLEND
OBJSENSE
    MAX
ROWS
 N  gain
 L  cap
 E  mix
 G  need
COLUMNS
    x         gain               0.1   cap                  1
    x         mix                  1
    y         gain                 2   cap                  3
    y         need                -1
    z         mix               -2.5   need                 1
RHS
    rhs       gain                -7   cap                 12
    rhs       mix                  1   need                -4
RANGES
    rng       cap                 10
BOUNDS
 UP bnd       x                    4
 MI bnd       y
 UP bnd       y                   30
 FR bnd       z
QUADOBJ
    x         x                   -2
    x         y                  0.5
    y         y                   -4
ENDATA
"""
LP = """\
\\ A comment.
Maximize
 gain: 0.1 x + 2 y + 0 z + [ - 2 x^2 + x * y - 4 y ^ 2 ] / 2 + 7
Subject To
 cap: 2 <= x + 3 y <= 12
 mix: x - 2.5 z = 1
 need: - y + z >= -4
Bounds
 x <= 4
 -inf <= y <= 30
 z free
End
"""
BLEND = {
    "P": [[2, -0.5, 0], [-0.5, 4, 0], [0, 0, 0]],
    "q": [-0.1, -2, 0],
    "A": [[1, 0, -2.5]],
    "b": [1],
    "G": [[1, 3, 0], [0, -1, 1]],
    "h_lower": [2, -4],
    "h": [12, inf],
    "lb": [0, -inf, -inf],
    "ub": [4, 30, inf],
    "offset": -7,
    "_maximise": True,
}
both_formats = pytest.mark.parametrize(("text", "name"), [(MPS, "p.mps"), (LP, "p.lp")], ids=["mps", "lp"])


def reader_in(folder):
    def read(content, name="p.mps"):
        # A new file, because some file systems flush one that is overwritten.
        (folder / name).unlink(missing_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return fb.read_problem(folder / name)

    return read


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    return reader_in(tmp_path_factory.mktemp("files"))


def edit(text, old, new):
    assert old in text
    return text.replace(old, new)


def dense(value):
    if not hasattr(value, "indices"):
        return value
    matrix = np.zeros(value.shape)
    np.add.at(matrix, tuple(value.indices.T), value.data)
    return matrix


def assert_blend(problem, **changes):
    for field, expected in (BLEND | changes).items():
        np.testing.assert_array_equal(dense(getattr(problem, field)), expected, err_msg=field)


@both_formats
@pytest.mark.parametrize(
    "save",
    [
        pytest.param(str.encode, id="plain"),
        pytest.param(lambda text: text.replace("\n", "\r\n"), id="crlf"),
        pytest.param(lambda text: text.replace("\n", "\r"), id="cr"),
        pytest.param(lambda text: text.encode("utf-8-sig"), id="bom"),
        pytest.param(lambda text: text.encode("utf-16"), id="utf16"),
        pytest.param(lambda text: text.replace("mix", "mél").encode("cp1252"), id="code-page"),
        pytest.param(lambda text: gzip.compress(text.encode("utf-8-sig")), id="gzip"),
        pytest.param(lambda text: bz2.compress(text.encode("utf-16")), id="bzip2"),
        pytest.param(lambda text: text.replace(" ", "\t"), id="tabs"),
        pytest.param(lambda text: text.replace("\n ", "\n"), id="flush"),
        pytest.param(lambda text: text.replace("\n", "  \n\n  "), id="spaced"),
        pytest.param(lambda text: text.rstrip() + "\x1a", id="dos-end"),
        pytest.param(str.lower, id="lower"),
        pytest.param(str.upper, id="upper"),
    ],
)
def test_ways_of_saving(read, text, name, save):
    assert_blend(read(save(text), name))


@pytest.mark.parametrize(
    "name", ["p.QPS", "p.Mps.GZ", "p.lp.qps", "π 1.mps", "p.LP.gz", "p.mps.bz2", "p.LP.BZ2"]
)
def test_endings(read, name):
    pack = {"gz": gzip.compress, "bz2": bz2.compress}.get(name.lower().split(".")[-1], bytes)
    assert_blend(read(pack((LP if "LP" in name else MPS).encode()), name))


@both_formats
def test_data_stay_in_float64_without_x64(read, text, name):
    with jax.enable_x64(False):
        problem = read(edit(text, "2.5", "2.1"), name)
    assert_blend(problem, A=[[1, 0, -2.1]])


def test_objective_has_the_sign_of_the_file(read):
    solution = fb.solve(read("max\n 3 + 2 x - [ 2 x^2 ]/2\nend", "p.lp"))
    assert solution.success
    np.testing.assert_allclose([solution.x[0], solution.objective], [1, 4], atol=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "changes"),
    [
        ("need", "ne d", {}),
        (" x  ", " x 1", {}),
        ("rhs", "r s", {}),
        ("rhs", "   ", {}),
        ("    rhs       mix", "              mix", {}),
        ("bnd", "   ", {}),
        ("cap", "RHS", {}),
        ("cap", "$ap", {}),
        ("rhs  ", "*RHS*", {}),
        ("rng", "*  ", {}),
        ("cap", "*ap", {}),
        (" x  ", " *x ", {}),
        (" x   ", " *x 1", {}),
        ("    rhs       mix", "*   rhs       cap 5\n    rhs       mix", {}),
        ("\n    y         gain", "\n  * costs of 2020\n  *the cap row\n * y cap 9\n ***\n    y gain", {}),
        ("\n FR", "\n *UP bnd z 1\n FR", {}),
        ("ENDATA", "ENDATA\nWritten by hand.", {}),
        ("* A comment.", "*SENSE:Minimize", {}),
        ("rng       cap                 10", "rng cap 1e30", {"h_lower": [-inf, -4]}),
        ("cap                 12", "cap 12\n rhs cap 12", {}),
        ("    x         mix                  1", "    x         mix                  1   $ a remark", {}),
        ("-2.5", "-.25D+01", {}),
        (" FR bnd       z", " FR bnd       z  0", {}),
        (" MI bnd       y", " FR bnd       y", {}),
        (" MI bnd       y", " LO bnd       y  -1e30", {}),
        ("OBJSENSE\n    MAX", "OBJSENSE MAXIMIZE", {}),
        ("ROWS\n", "OBJNAME\n    gain\nROWS\n N  other\n", {}),
        (" G  need", " N  need", {"G": [[1, 3, 0]], "h_lower": [2], "h": [12]}),
        ("QUADOBJ", "QSECTION      gain", {}),
        ("QUADOBJ", "QMATRIX\n y x 0.5", {}),
        ("x         y    ", "y         x    ", {}),
        ("need                -4", "need -1e30", {"h_lower": [2, -inf]}),
        ("rng       cap                 10", "rng cap -10 need -3", {"h": [12, -1]}),
        ("y                   30", "y -3", {"ub": [4, -3, inf]}),
        (" FR bnd       z", " FX bnd z -2", {"lb": [0, -inf, -2], "ub": [4, 30, -2]}),
        (" FR bnd       z", " LO bnd z 2\n UP bnd z 1", {"lb": [0, -inf, 2], "ub": [4, 30, 1]}),
        ("-2.5", "1e-40", {"A": [[1, 0, 1e-40]]}),
        ("-2.5", "1e-12", {"A": [[1, 0, 1e-12]]}),
        ("-2.5", "1e-10", {"A": [[1, 0, 1e-10]]}),
        ("-2.5", "1e25", {"A": [[1, 0, 1e25]]}),
        ("0.1", "1e25", {"q": [-1e25, -2, 0]}),
        ("0.5", "1e-30", {"P": [[2, -1e-30, 0], [-1e-30, 4, 0], [0, 0, 0]]}),
        ("0.5", "1e-10", {"P": [[2, -1e-10, 0], [-1e-10, 4, 0], [0, 0, 0]]}),
    ],
)
def test_mps_notations(read, old, new, changes):
    assert_blend(read(edit(MPS, old, new)), **changes)


@pytest.mark.parametrize(("width", "lower", "upper"), [(2, 1, 3), (-2, -1, 1)])
def test_range_on_an_equality(read, width, lower, upper):
    problem = read(edit(MPS, "BOUNDS", f" rng mix {width}\nBOUNDS"))
    assert problem.A is None
    assert (problem.h_lower[1], problem.h[1]) == (lower, upper)


@pytest.mark.parametrize(
    ("comment", "maximise"),
    [
        ("*SENSE:Maximize", True),
        ("* sense: MAX", True),
        ("*SENSE:Minimize", False),
        ("* SENSE:Maximize it?", False),
    ],
)
def test_sense_in_a_comment(read, comment, maximise):
    problem = read(f"{comment}\nNAME a\nROWS\n N gain\nCOLUMNS\n x gain 3\nENDATA\n")
    assert (problem._maximise, problem.q[0]) == (maximise, -3 if maximise else 3)


@pytest.mark.parametrize("name", ["", "NAME          BLEND\n"])
@pytest.mark.parametrize("heading", ["QUADOBJ", "QSECTION", "QUADOBJ\n y x 0.5", "QMATRIX\n y x 0.5"])
def test_quadratic_section_after_the_end(read, name, heading):
    assert_blend(read(edit(MPS, "QUADOBJ", f"ENDATA\n* Part two.\n{name}{heading}")))


def test_zeros_are_no_entries(read):
    problem = read("ROWS\n N c\n L r\nCOLUMNS\n x r 0\n y r 2\nQUADOBJ\n x x 0\nENDATA")
    assert (problem.P, problem.G.data[0]) == (None, 2)


def test_negative_upper_bound_lifts_the_default_lower_bound(read):
    with pytest.warns(UserWarning, match="'x' a negative upper bound"):
        problem = read(edit(MPS, "x                    4", "x -4"))
    assert_blend(problem, lb=[-inf] * 3, ub=[-4, 30, inf])


def test_variable_with_only_a_square_need_not_be_declared(read):
    problem = read("ROWS\n N c\nCOLUMNS\n x c 1\nBOUNDS\n UP b y 3\nQUADOBJ\n y y 2\nENDATA")
    assert (dense(problem.P).tolist(), problem.ub.tolist()) == ([[0, 0], [0, 2]], [inf, 3])


def test_bare_problems(read):
    problem = read("ROWS\n N c\nCOLUMNS\n x c 1\nENDATA")
    assert (problem.P, problem.A, problem.G, problem._maximise) == (None, None, None, False)
    problem = read("ROWS\n E r\nCOLUMNS\n x r 1\nENDATA")
    assert (problem.q.tolist(), problem.b.tolist()) == ([0], [0])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("Subject To", "s.t."),
        ("x - 2.5 z = 1", "2x - 2.5z\n - x + 3 = 4"),
        ("2 <= x + 3 y <= 12", "12 >= x + 3 y >= 2"),
        (">= -4", "=> - 4"),
        ("x <= 4", "4 >= x"),
        (" need:", ""),
        (" need:", " end:"),
        ("\nSubject To\n", " subject to "),
        (" z", " inflow"),
        (" z", " gen"),
        (" z", " e1"),
        (" z", " z[1,2]"),
        (" z", " z(a_1)"),
        (" z", " z(1;a)"),
        (" z", " z('a/1')"),
        (" z", " kg/1"),
        (" z", " bound"),
        (" mix:", " /* on two\n lines */ mix:"),
        ("+ [ - 2 x^2 + x * y - 4 y ^ 2 ]", "- [ 2 x * x - 0.5 x * y - 0.5 y * x + 4 y^2 ]"),
        ("End", "bin\ngen\nsemi\nend"),
    ],
)
def test_lp_notations(read, old, new):
    assert_blend(read(edit(LP.partition("\n")[2], old, new), "p.lp"))


@pytest.mark.parametrize("name", ["end", "gen", "bin", "bound", "st", "sos", "kg/1"])
@pytest.mark.parametrize("label", ["cost: ", ""])
def test_name_that_starts_a_sum(read, label, name):
    problem = read(f"Minimize\n {label}{name}\nSubject To\n need: {name} + 2 y >= 5\nEnd\n", "p.lp")
    assert (problem.q.tolist(), dense(problem.G).tolist()) == ([1, 0], [[1, 2]])


def test_name_that_looks_like_a_division(read):
    with pytest.warns(UserWarning, match="'z/2'. The slash is taken as part of the name"):
        assert_blend(read(edit(LP, " z", " z/2"), "p.lp"))


@pytest.mark.parametrize(("row", "limits"), [("0 >= 1", (1, inf)), ("-3.3 <= x <= 0.1", (-3.3, 0.1))])
def test_limits_of_a_row_are_exact(read, row, limits):
    problem = read(f"min\n x\nst\n {row}\nend", "p.lp")
    assert (problem.h_lower[0], problem.h[0]) == limits


@both_formats
@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress], ids=["plain", "gzip", "bzip2"])
def test_every_truncation_is_refused(read, text, name, pack):
    data = pack(text.rstrip().encode())
    for size in range(len(data)):
        with pytest.raises(ValueError, match=r"cut off|empty"):
            read(data[:size], name)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("-2.5", "-2,5", "line 15: '-2,5' is not a number"),
        ("-2.5", "-2.x", "'-2.x' is not a number"),
        ("-2.5", "-2_5", "not a number"),
        ("-2.5", " nan", "not a number"),
        ("-2.5", "1e999", "not finite"),
        ("-2.5", "", "line 15: expected a column name and"),
        ("RANGES", "RANGS", "line 19: unknown section 'RANGS'"),
        ("RANGES\n", "", "two values in RHS"),
        ("RANGES", "RHS", "RHS repeats"),
        ("RHS\n", "", "the line RHS seems to be missing"),
        ("BOUNDS\n", "", "line 21"),
        ("COLUMNS\n", "", "line 10: expected a row type"),
        ("ROWS\n", "", "OBJSENSE takes one"),
        ("* A comment.", "A title", "line 1: expected the section ROWS"),
        ("    MAX", "    BIG", "OBJSENSE takes one MAX or MIN"),
        ("    MAX\n", "", "OBJSENSE is not followed"),
        ("ROWS\n", "OBJNAME cap\nROWS\n", "not a row of type N"),
        (" G  need", " X  need", "unknown row type 'X'"),
        (" G  need", " G  cap", "row 'cap' is declared twice"),
        ("y         need", "y         nede", "row 'nede' is not declared"),
        ("rhs       mix", "rhs       mux", "row 'mux' is not declared"),
        ("rng       cap                 10", "rng       cap", "a number is missing"),
        ("x                    4", "x", "a number is missing"),
        ("bnd       z", "bnd       w", "column 'w' is not declared"),
        ("x         y ", "x         w ", "column 'w' is not declared"),
        ("x         mix", "x         cap", "column 'x' has two entries in row 'cap'"),
        ("x         mix ", "x         gain", "two entries in row 'gain'"),
        ("rhs       mix", "rh2       mix", "two vectors, 'rhs' and 'rh2'"),
        (" FR bnd       z", " UP bnd x 5", "two upper bounds"),
        (" FR bnd       z", " LO bnd z 1e30", "can never meet"),
        (" FR", " XX", "unknown bound type 'XX'"),
        ("QUADOBJ", "QUADOBJ\n y x 0.5", "lists one triangle"),
        ("QUADOBJ", "QMATRIX", "not symmetric at 'x' and 'y'"),
        ("ENDATA", "ENDATA\nQUADOBJ\n z z 1\nENDATA", "goes on after the ENDATA"),
        ("QUADOBJ", "ENDATA\nNAME b\nROWS", "line 28: the file goes on after the ENDATA of line 26"),
        ("QUADOBJ", "ENDATA\nQUADOJB", "goes on after the ENDATA"),
        (" FR bnd       z", "ENDATA\n FR bnd z", "goes on after the ENDATA"),
        ("QUADOBJ", "ENDATA\nQUADOBJ\nBOUNDS", "goes on after the ENDATA"),
        ("QUADOBJ", "ENDATA\nQUADOBJ\n y x 0.7", "QUADOBJ is not symmetric"),
        ("QUADOBJ", "ENDATA\nQUADOBJ\n y x 0.5\n z x 1", "QUADOBJ is not symmetric"),
        ("ENDATA", "ENDATA\nRHS", "goes on after the ENDATA"),
        ("    rng       cap                 10", " *rng cap 1,0", "line 20: '1,0' is not a number"),
        ("    rng       cap", "    *rng      cup", "line 20: row 'cup' is not declared"),
        ("RHS\n", " x cap 2\nRHS\n", "line 16: column 'x' has two entries in row 'cap'"),
        ("-2.5", "-٢", "not a number"),
        (" FR bnd       z", " BV bnd       z", "integer variables are not supported: 'z'"),
        ("    z         mix", " M 'MARKER' 'INTORG'\n z mix", r"integer variables are not supported: 'z'\."),
        (" FR bnd       z", " SC bnd z 3", "semi-continuous variables, such as 'z'"),
        ("QUADOBJ", "SOS", "SOS constraints"),
        ("QUADOBJ", "QCMATRIX cap", "quadratic constraints, such as row 'cap'"),
        ("QUADOBJ", "QSECTION cap", "quadratic constraints"),
    ],
)
def test_malformed_mps(read, old, new, cause):
    with pytest.raises(ValueError, match=cause):
        read(edit(MPS, old, new))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("Maximize", "Maximum profit", "line 3: expected"),
        ("Maximize\n", "", "expected Minimize or Maximize"),
        ("Subject To", "Subjct To", "line 4: .* after 'Subjct'"),
        ("Subject To\n", "", "Subject To, but found ':' after 'cap'"),
        ("Bounds", "Bonds", "line 9: expected"),
        ("2.5", "2,5", "line 6: .* found ','"),
        ("2.5", "2.5.1", "found '.1'"),
        ("2.5", "1e999", "not finite"),
        ("2.5 z", "z/2", "line 6: found '/'"),
        ("2.5 z", "2.5 z;", "found 'z;'"),
        ("2.5 z", "1e308 z - 1e308 z", "line 6: .* not finite"),
        ("2.5 z", "z - 1e25", "line 6: this constraint can never meet"),
        (" mix:", " /* mix:", "line 6: the comment .* is never closed"),
        ("2.5 z", "2.5(z + y)", r"found '\('"),
        ("- 2.5", "− 2.5", "found '−'"),
        ("- 2.5", "2.5", "found '2.5'"),
        ("= 1\n need:", "= 1 y\n", "expected the end of the line, but found 'y'"),
        ("= 1\n", "=\n", "expected a number"),
        (" / 2", "", "'] / 2'"),
        ("x^2", "x^3", "a square"),
        ("2 <= x", "20 <= x", "a range must"),
        ("z free", "z", "found 'End'"),
        ("2.5 z", "abs(z - y)", "cannot group"),
        ("2.5 z", "2.5 (z - 1)", r"found '\)'"),
        ("End", "End\n z <= 1", "nothing after End"),
        ("End", "General\n x z\nEnd", "integer variables are not supported: 'x', 'z'"),
        ("End", "Binaries\n y\nEnd", "integer variables are not supported: 'y'"),
        ("End", "Semi-Continuous\n x\nEnd", "semi-continuous variables, such as 'x'"),
        ("End", "SOS\n s: S1:: x:1 y:2\nEnd", "SOS constraints"),
        ("- y + z", "[ y^2 ]", "quadratic constraints"),
        ("- y + z", "x = 1 -> z", "indicator constraints"),
    ],
)
def test_malformed_lp(read, old, new, cause):
    with pytest.raises(ValueError, match=cause):
        read(edit(LP, old, new), "p.lp")


@pytest.mark.parametrize(
    ("content", "name", "cause"),
    [
        (MPS, "p.txt", "must end in .mps"),
        (MPS, "p.lp", "not in the LP format"),
        (LP, "p.mps", "not in MPS format"),
        ("min\nend", "p.lp", "no variables"),
        ("NAME\nENDATA", "p.mps", "COLUMNS is missing"),
        (b"PK\3\4\0\0", "p.mps", "not text"),
        (gzip.compress(MPS.encode())[:-8] + bytes(8), "p.mps.gz", "gzip data are damaged"),
        (bz2.compress(MPS.encode())[:50] + bytes(500), "p.mps.bz2", "bzip2 data are damaged"),
        (MPS.replace("QUADOBJ", "ENDATA\nQUADOBJ").removesuffix("ENDATA\n"), "p.mps", "cut off"),
        (MPS.partition("QUADOBJ")[0] + "ENDATA\nNAME BLEND", "p.mps", "cut off"),
    ],
    ids=range(10),
)
def test_other_contents(read, content, name, cause):
    with pytest.raises(ValueError, match=f"{name}.*{cause}"):
        read(content, name)


def test_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        fb.read_problem(str(tmp_path / "absent.mps"))


def test_highs_is_not_needed(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    assert_blend(read(MPS))
