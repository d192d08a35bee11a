"""Tables as spreadsheets, pandas, R and PRISM save them."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxldf as ldf

P = np.array([[0.8, 0.2, 0], [0.1, 0.7, 0.2], [0.05, 0.3, 0.65]])
W = np.array([[0, 1, 0.25], [0.5, 0, 2], [0, 0.125, 0]])
MATRICES = {"probabilities": P, "rates": W, "generator": W - np.diag(W.sum(1))}
NAMES = [("x", "y", "z"), ("New", "final", "rate"), ("low\nrisk", "mid, or so", 'the "top"')]


def saved_again(frame):
    return pd.read_csv(io.StringIO(frame.to_csv()))


def with_totals(frame, column="Total", row="Total"):
    frame = frame.assign(**{column: frame.sum(axis=1)}) if column else frame
    return pd.concat([frame, frame.sum().to_frame(row).T]) if row else frame


SAVINGS = {
    "plain": lambda f: f,
    "from in the corner": lambda f: f.rename_axis("from"),
    "other order": lambda f: f.iloc[:, [2, 0, 1]],
    "to_": lambda f: f.rename_axis("from").iloc[:, [1, 2, 0]].add_prefix("to_"),
    "from and to": lambda f: f.add_prefix("To ").add_prefix("From ", axis=0),
    "to and from": lambda f: f.T.add_prefix("From ").add_prefix("To ", axis=0),
    "totals": with_totals,
    "a column of totals": lambda f: with_totals(f, "Row sum", None),
    "a row of totals": lambda f: with_totals(f, None, "All"),
    "remarks": lambda f: f.assign(Remarks=["checked", "", "see 2019"]),
    "saved twice": saved_again,
    "saved three times": lambda f: saved_again(saved_again(f)),
    "blank zeros": lambda f: f.replace(0, np.nan),
    "all at once": lambda f: saved_again(with_totals(f.iloc[:, ::-1]).assign(note="ok")),
}


@pytest.fixture
def read(tmp_path):
    def read(text, name="chain.csv", **options):
        (tmp_path / name).write_text(text)
        return ldf.read_chain(tmp_path / name, **options)

    return read


def assert_same(chain, matrix):
    is_discrete = np.allclose(matrix.sum(1), 1)
    build = ldf.FiniteChain.from_probabilities if is_discrete else ldf.FiniteChain
    found, wanted = (ldf.exact.tilted_generator(x, 0.3) for x in (chain, build(matrix, a=1)))
    found = found.toarray() if scipy.sparse.issparse(found) else found
    np.testing.assert_allclose(found, wanted, atol=1e-6)


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("kind", MATRICES)
def test_a_frame_gives_its_chain_however_it_is_saved(read, kind, saving):
    for names in NAMES:
        for delimiter in ",;\t":
            frame = SAVINGS[saving](pd.DataFrame(MATRICES[kind], names, names))
            chain = read(frame.to_csv(sep=delimiter))
            assert_same(chain, MATRICES[kind])
            assert chain.labels == names


@pytest.mark.parametrize(
    "text",
    [
        pd.DataFrame(P, columns=[0.0, 1.0, 2.0]).rename_axis("regime").to_csv(),
        pd.DataFrame(P, columns=["X0", "X1", "X2"]).iloc[:, ::-1].to_csv(),
        saved_again(pd.DataFrame(P)).to_csv(),
        saved_again(pd.DataFrame(P, columns=list("xyz"))).to_csv(),
        with_totals(pd.DataFrame(P)).to_csv(),
        with_totals(pd.DataFrame(P, columns=list("xyz")), row=None).to_csv(index=False),
        "to,x,y,z\nfrom,,,\nx,.8,.2,0\ny,.1,.7,.2\nz,.05,.3,.65\n",
        "3 8\n0 0.8:0 0.2:1\n1 0.1:0 0.7:1:go 0.2:2\n2 0.05:0 0.3:1 0.65:2\n",
    ],
)
def test_other_ways_of_saving(read, text):
    assert_same(read(text), P)


def test_a_state_that_is_never_entered_needs_no_column(read):
    chain = read("place,x,y\nx,0.9,0.1\ny,0.4,0.6\nentry,0.5,0.5\n")
    assert_same(chain, np.array([[0.9, 0.1, 0], [0.4, 0.6, 0], [0.5, 0.5, 0]]))


def test_a_state_may_be_called_all(read):
    assert_same(read(pd.DataFrame(P, *[["none", "some", "all"]] * 2).to_csv()), P)


def test_a_state_is_found_with_or_without_its_from(read):
    text = ",To x,To y\nFrom x,0,0.3\nFrom y,0.7,0\n"
    for b in ({"x": 0, "y": 1}, {"From x": 0, "From y": 1}):
        assert read(text, b=b).b.tolist() == [0, 1]


def test_an_edge_list_may_end_in_a_total(read):
    assert_same(read("from,to,rate\nx,y,3\ny,x,7\nTotal,,10\n"), np.array([[0, 3], [7, 0.0]]))


def test_unsigned_integers_in_matrix_market(read):
    text = "%%MatrixMarket matrix coordinate unsigned-integer general\n2 2 2\n1 2 3\n2 1 7\n"
    assert_same(read(text), np.array([[0, 3], [7, 0.0]]))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (",x,y,z\nx,0.8,,0\ny,0.1,0.7,0.2\nz,0,0.3,0.7\n", "line 2: a cell is empty"),
        (",x,y,z\nx,0,,1\ny,2,0,3\nz,4,5,0\n", "line 2: a cell is empty"),
        (",x,y\nx,0,1\ny,2,0\nz,4,5\n", "row for the state 'z', but no column"),
        (",x,y,z\nx,0.8,0.2,0\ny,0.1,0.7,0.2\n", "column for 'z' and no row"),
        (",x,y,energy\nx,0,1,5\ny,2,0,6\n", "column for 'energy' and no row"),
        (",x,y\nx,0,1,5\ny,2,0,6\n", "more cells than the header"),
        ("2 3\n0 1:1\n1 2:0\n", "promises 3 entries"),
    ],
)
def test_what_may_have_been_lost_is_refused(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_guesses_are_said(read):
    counts = "from,to,count,probability\nx,x,90,0.9\nx,y,10,0.1\ny,x,8,0.4\ny,y,12,0.6\n"
    with pytest.warns(UserWarning, match="'count' was taken as the observable"):
        read(counts)
    assert_same(read(counts, a=1), np.array([[0.9, 0.1], [0.4, 0.6]]))
    with pytest.warns(UserWarning, match="CTMC or a DTMC"):
        read("3 3\n0 1 1\n1 2 1\n2 2 1\n", "model.tra")
