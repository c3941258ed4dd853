"""Random models and public files read as HiGHS reads them."""

import shutil

import highspy
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import fastfb_jax as fb
from tests.interop.test_files import MPS, assert_blend, dense, edit
from tests.problems import data_folder

inf = np.inf


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("models")


def load(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    return highs


def model_of_highs(path):
    model = load(path).getModel()
    lp, n = model.lp_, model.lp_.num_col_

    def unpack(matrix, rows):
        if not len(matrix.value_):
            return np.zeros((rows, n))
        return scipy.sparse.csc_array((matrix.value_, matrix.index_, matrix.start_), (rows, n)).toarray()

    half = np.tril(unpack(model.hessian_, n))
    return {
        "maximise": lp.sense_ == highspy.ObjSense.kMaximize,
        "P": half + np.tril(half, -1).T,
        "q": np.array(lp.col_cost_),
        "offset": lp.offset_,
        "rows": unpack(lp.a_matrix_, lp.num_row_),
        "lower": np.array(lp.row_lower_),
        "upper": np.array(lp.row_upper_),
        "lb": np.array(lp.col_lower_),
        "ub": np.array(lp.col_upper_),
    }


def assert_states(problem, model):
    sign, equal = -1 if model["maximise"] else 1, model["lower"] == model["upper"]
    expected = {name: sign * model[name] for name in ("q", "offset")}
    expected |= {"P": sign * model["P"] if model["P"].any() else None, "lb": model["lb"], "ub": model["ub"]}
    for chosen, parts in (
        (equal, {"A": "rows", "b": "upper"}),
        (~equal, {"G": "rows", "h_lower": "lower", "h": "upper"}),
    ):
        expected |= {name: model[part][chosen] if chosen.any() else None for name, part in parts.items()}
    assert problem._maximise == model["maximise"]
    for name, value in expected.items():
        assert np.array_equal(dense(getattr(problem, name)), value), name


def random_model(rng):
    """Eighths, so that sums and ranges are exact."""
    m, n = rng.integers(0, 6), rng.integers(1, 6)

    def numbers(*shape):
        return rng.integers(-40, 41, shape) / 8 * (rng.random(shape) < 0.7)

    def limits(size):
        lower = numbers(size)
        upper = lower + abs(numbers(size))
        return np.where(rng.random(size) < 0.3, -inf, lower), np.where(rng.random(size) < 0.3, inf, upper)

    half = np.tril(numbers(n, n)) * rng.integers(2)
    model = {"maximise": rng.random() < 0.5, "P": half + half.T, "q": numbers(n), "offset": numbers(1)[0]}
    return (
        model
        | {"rows": numbers(m, n)}
        | dict(zip(("lower", "upper", "lb", "ub"), limits(m) + limits(n), strict=True))
    )


def as_mps(model, rng, fixed):
    """In fixed format the names hold spaces."""
    x, r = ([f"{letter}{' ' * fixed}{i}" for i in range(6)] for letter in "xr")

    def card(kind, name, other="", value="", second="", last=""):
        line = f" {kind:2} {name:8}  {other:8}  {value!s:>12}   {second:8}  {last!s:>12}"
        return line.rstrip() if fixed else " " + " ".join(line.split())

    def cards(name, pairs):
        step = rng.integers(1, 3)
        return [card("", name, *sum(pairs[k : k + step], ())) for k in range(0, len(pairs), step)]

    rows, sides, ranges = [card("N", "cost")], [("cost", -model["offset"])], []
    for name, lower, upper in zip(r, model["lower"], model["upper"], strict=False):
        if np.isfinite(upper - lower) and lower < upper:
            width, sign = upper - lower, rng.choice([-1, 1])
            choices = [("L", upper, sign), ("G", lower, sign), ("E", lower, 1), ("E", upper, -1)]
            kind, side, sign = choices[rng.integers(4)]
            ranges.append((name, sign * width))
        else:
            kind, side = ("E", lower) if lower == upper else ("L", upper) if lower == -inf else ("G", lower)
        rows.append(card(kind, name))
        sides.append((name, min(side, 1e30)))
    lines = [
        "NAME          RANDOM",
        *["OBJSENSE", "    MAX"] * int(model["maximise"]),
        "ROWS",
        *rows,
        "COLUMNS",
    ]
    for name, cost, column in zip(x, model["q"], model["rows"].T, strict=False):
        lines += cards(name, [("cost", cost), *((r[i], column[i]) for i in np.flatnonzero(column))])
    lines += ["RHS", *cards("rhs", sides), "RANGES", *cards("rng", ranges), "BOUNDS"]
    for name, lower, upper in zip(x, model["lb"], model["ub"], strict=False):
        if lower == upper or (lower, upper) == (-inf, inf):
            lines.append(card("FX", "bnd", name, lower) if lower == upper else card("FR", "bnd", name))
        else:
            lines.append(card("MI", "bnd", name) if lower == -inf else card("LO", "bnd", name, lower))
            lines += [card("UP", "bnd", name, min(upper, 1e30))]
    whole = rng.random() < 0.5
    squares = model["P"] if whole else np.triu(model["P"])
    lines += ["QMATRIX" if whole else "QUADOBJ"]
    lines += [card("", x[i], x[j], squares[i, j]) for i, j in np.argwhere(squares)]
    return "\n".join([*lines, "ENDATA\n"])


def as_lp(model, rng):
    def terms(values, names):
        gaps = rng.choice([" ", "", "\n "], len(names))
        return " ".join(f"{v:+}{gap}{name}" for v, gap, name in zip(values, gaps, names, strict=True))

    x, P = [f"x{j}" for j in range(len(model["q"]))], model["P"]
    places = np.argwhere(np.triu(P))
    squares = terms([P[i, j] * (1 + (i != j)) for i, j in places], [f"{x[i]} * {x[j]}" for i, j in places])
    lines = ["Maximize" if model["maximise"] else "Minimize", f" cost: {terms(model['q'], x)}"]
    lines += [f" + [ {squares} ] / 2" * bool(squares), f" {model['offset']:+}", "Subject To"]
    for i, (row, lower, upper) in enumerate(zip(model["rows"], model["lower"], model["upper"], strict=True)):
        if np.isfinite(upper - lower) and lower < upper:
            lines.append(f" r{i}: {lower} <= {terms(row, x)} <= {upper}")
        else:
            side = f"= {lower}" if lower == upper else f"<= {upper}" if lower == -inf else f">= {lower}"
            lines.append(f" r{i}: {terms(row, x)} {side}")
    lines += ["Bounds", *map(" {} <= {} <= {}".format, model["lb"], x, model["ub"])]
    return "\n".join([*lines, "End\n"])


@pytest.mark.parametrize("form", ["free", "fixed", "lp"])
@given(seed=st.integers(0, 2**32))
def test_random_model_is_read_back(folder, form, seed):
    rng = np.random.default_rng(seed)
    model, path = random_model(rng), folder / f"{form}{seed}.{'lp' if form == 'lp' else 'mps'}"
    path.write_text(as_lp(model, rng) if form == "lp" else as_mps(model, rng, form == "fixed"))
    problem = fb.read_problem(path)
    assert_states(problem, model)
    # HiGHS is no reference for ranges in LP files. A public file compares the fixed format.
    ranged = np.isfinite(model["upper"] - model["lower"]) & (model["lower"] < model["upper"])
    if form == "free" or (form == "lp" and not ranged.any()):
        assert_states(problem, model_of_highs(path))


@pytest.mark.parametrize("name", ["copy.mps", "copy.lp"])
def test_files_that_highs_writes(folder, name):
    (folder / "p.mps").write_text(edit(MPS, "    rng       cap                 10\n", ""))
    load(folder / "p.mps").writeModel(str(folder / name))
    assert_blend(fb.read_problem(folder / name), h_lower=[-inf, -4])


@pytest.mark.parametrize(
    "file", ["netlib/forplan.mps.gz", "netlib/boeing1.mps.gz", "formats/HS118.QPS", "formats/qptestnw.lp"]
)
def test_public_file(folder, file):
    subfolder, name = file.split("/")
    # HiGHS does not know the ending .QPS.
    path = shutil.copy(data_folder(subfolder) / name, folder / name.replace(".QPS", ".mps"))
    assert_states(fb.read_problem(path), model_of_highs(path))


def with_bounds(folder, name, bounds):
    text = f"Minimize\n (cost): 2 {name} + y\nSubject To\n c(1: y - 3 {name} >= 5\nBounds\n {bounds}\nEnd\n"
    (path := folder / "small.lp").write_text(text)
    return path


@pytest.mark.parametrize("name", ["(x)", "x(1", "x)", ")x", "((x),(1))", "`x"])
def test_brackets_are_letters_of_a_name(folder, name):
    path = with_bounds(folder, name, f"{name} <= 3")
    assert_states(fb.read_problem(path), model_of_highs(path))


@pytest.mark.parametrize(
    ("name", "bounds", "doubt"),
    [
        ("x", "x <= 9\n x <= 4", "'x' twice"),
        ("x", "x <= 4\n x <= 9", "'x' twice"),
        ("x", "1 <= x <= 4\n x free", "'x' twice"),
        ("x", "x = 2\n x >= 1", "'x' twice"),
        ("(y)", "y <= 9", "brackets are taken as part of the name"),
    ],
)
def test_a_doubtful_lp_file_is_read_with_a_warning(folder, name, bounds, doubt):
    path = with_bounds(folder, name, bounds)
    with pytest.warns(UserWarning, match=doubt):
        assert_states(fb.read_problem(path), model_of_highs(path))
