"""Any chain survives any way of saving it, and damage never escapes as another exception."""

import contextlib
import warnings

import numpy as np
import pytest
import scipy.sparse
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxldf as ldf

quick = settings(max_examples=150, derandomize=True, deadline=None, database=None)
NAMES = ["up", "down", "Zustand ä", "S3", "состояние", "x_5"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("chains") / "chain.dat"


@st.composite
def rate_matrices(draw):
    size = draw(st.integers(2, 6))
    rate = st.integers(1, 4) | st.floats(1e-6, 1e6)
    rates = np.array(draw(st.lists(st.just(0) | rate, min_size=size**2, max_size=size**2)), float)
    rates = rates.reshape(size, size) * (1 - np.eye(size))
    for i in range(size):
        rates[i, (i + 1) % size] = draw(rate)
    assume(not any(np.allclose(rates.sum(axis), 1, atol=0.03) for axis in (0, 1)))
    return rates


@st.composite
def saved(draw, rates, forms=("matrix", "labelled", "edges", "named", "prism", "mrmc", "mtx")):
    """The lines of a file that holds ``rates``."""
    form, size = draw(st.sampled_from(forms)), len(rates)
    free = form in ("matrix", "labelled", "edges", "named")
    delimiter = draw(st.sampled_from([",", ", ", ";", "\t", "  "])) if free else " "
    mark = draw(st.sampled_from(".,")) if "," not in delimiter else "."
    spell = draw(st.sampled_from(["{:.17g}", "{:.16e}", "{:.16E}"])).format
    letter = draw(st.sampled_from("ED"))
    names = [f'"{name}"' if delimiter == "  " else name for name in NAMES[:size]]

    def number(value):
        text = spell(value).replace("E", letter)
        return (text + "0" * (text[-4:-3] == "." and "e" not in text)).replace(".", mark)

    first = {"prism": 0, "mrmc": 1, "mtx": 1}.get(form, draw(st.integers(0, 1)))
    ends = names if form == "named" else [str(k + first) for k in range(size)]
    rows = [[ends[i], ends[j], number(rates[i, j])] for i, j in np.argwhere(rates)]
    if form == "matrix":
        rows = [list(map(number, row)) for row in rates]
    elif form == "labelled":
        rows = [["state", *names]] + [[names[i], *map(number, rates[i])] for i in range(size)]
    elif free and draw(st.booleans()):
        rows.insert(0, ["From", "To", "Rate"])
    head = {
        "prism": [f"{size} {len(rows)}"],
        "mrmc": [f"STATES {size}", f"TRANSITIONS {len(rows)}"],
        "mtx": ["%%MatrixMarket matrix coordinate real general", f"{size} {size} {len(rows)}"],
    }.get(form) or draw(st.sampled_from([[], ["Rates of run 7, per second"], ["# 1 2 3", ""]]))
    # A title with a cell for each column of a matrix is its header.
    assume(form != "matrix" or not head or len(head[0].split(delimiter.strip() or None)) != size)
    return head + [delimiter.join(row) for row in rows]


@quick
@given(st.data(), rate_matrices())
def test_any_chain_survives_any_way_of_saving_it(path, data, rates):
    newline = data.draw(st.sampled_from(["\n", "\r\n", "\n\n"]))
    encoding = data.draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
    path.write_bytes(newline.join(data.draw(saved(rates))).encode(encoding))
    chain = ldf.read_chain(path)
    order = [NAMES.index(name) for name in chain.labels or NAMES[: len(rates)]]
    found = scipy.sparse.csr_array(chain.rates).toarray()
    np.testing.assert_array_equal(found, rates[np.ix_(order, order)])
    assert not chain.discrete


@quick
@given(rate_matrices(), st.booleans(), st.booleans(), st.sampled_from(["%.4f", "%.5g", "%.17g"]))
def test_sums_decide_kind_and_orientation(path, rates, discrete, transposed, digits):
    rates = np.minimum(np.ceil(rates), 9) / 7
    assume(not np.allclose(rates.sum(axis=0), rates.sum(axis=1)))
    generator = rates - np.diag(rates.sum(axis=1))
    matrix = np.eye(len(rates)) + generator / 11 if discrete else generator
    np.savetxt(path, matrix.T if transposed else matrix, fmt=digits)
    chain = ldf.read_chain(path)
    assert chain.discrete == discrete
    np.testing.assert_allclose(chain.rates, matrix if discrete else rates, atol=4e-4)


@quick
@given(st.data(), rate_matrices())
def test_a_counted_file_that_lost_lines_is_refused(path, data, rates):
    lines = data.draw(saved(rates, ("prism", "mrmc", "mtx")))
    path.write_text("\n".join(lines[: data.draw(st.integers(0, len(lines) - 1))]))
    with pytest.raises(ValueError, match=r"chain\.dat"):
        ldf.read_chain(path)


@quick
@given(st.data(), rate_matrices())
def test_damage_gives_a_chain_or_a_message_about_the_file(path, data, rates):
    text = "\n".join(data.draw(saved(rates)))
    for _ in range(data.draw(st.integers(1, 3))):
        cut = data.draw(st.integers(0, len(text)))
        insert = data.draw(st.text(',;"#-.e9x \t\n', max_size=3))
        text = text[:cut] + insert + text[cut + data.draw(st.integers(0, 30)) :]
    path.write_bytes(text.encode())
    with warnings.catch_warnings(action="ignore", category=UserWarning), _only_file_errors():
        assert np.isfinite(scipy.sparse.csr_array(ldf.read_chain(path).rates).data).all()


@contextlib.contextmanager
def _only_file_errors():
    try:
        yield
    except ValueError as error:
        if "chain.dat" not in str(error):
            raise
