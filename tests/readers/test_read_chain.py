import gzip
import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jaxldf as ldf

W = np.array([[0, 1, 0.25], [0.5, 0, 2], [1.5, 0.125, 0]])
Q = W - np.diag(W.sum(axis=1))
P = np.array([[0.5, 0.25, 0.25], [0.1, 0.9, 0], [0, 0.4, 0.6]])
TWO = [[0, 0.3], [0.7, 0]]
RING = [[0, 2, 0], [0, 0, 3], [4, 0, 0]]
CLEAN = "0,1,0.25\n0.5,0,2\n1.5,0.125,0\n"
NAMED = "from,to,rate\nshut,open,0.3\nopen,shut,0.7\n"
MARKET = "%%MatrixMarket matrix coordinate real general\n"


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def text_of(matrix):
    return "\n".join(" ".join(map(str, row)) for row in matrix)


@pytest.fixture
def write(tmp_path):
    def write(content, name="chain.txt"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " ,\t"),
        CLEAN.replace(",", "\t\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.replace(",", " ").replace("\n", ";\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\r\n,,,,\r\n") + "\x1a",
        *(CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
        ("Übergänge, 2. Versuch\n" + CLEAN).encode("cp1252"),
        gzip.compress(CLEAN.encode(), mtime=0),
        "```csv\n" + CLEAN.replace("0.5", "\uff10\uff0e\uff15") + "```",
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Table 1\n\n# per second\n0 1 .25 # first\n% more\n.5 0 2\n1.5 .125 0",
        "3\n" + text_of(W),
        "3 3\n" + text_of(W),
        '"0","1","0,25"\n"0,5","0","2"\n"1,5","0,125","0"',
        "0.0D0 0.1D+01 2.5d-1\n1/2 0 +2.\n0.15+001 12.5% 0",
        ",0,1,2\n0,0,1,0.25\n1,0.5,0,2\n2,1.5,0.125,0",
        "0,1,2\n" + CLEAN,
        "  1 2 3\n1 0 1 0.25\n2 0.5 0 2\n3 1.5 0.125 0",
        "Title,,,\n,0,1,0.25\n,0.5,0,2\n,1.5,0.125,0",
        text_of(Q),
        text_of(Q.T).replace("-", "\u2212"),
    ],
)
def test_a_matrix_is_the_same_however_it_was_saved(write, content):
    chain = ldf.read_chain(write(content))
    np.testing.assert_array_equal(chain.rates, W)
    np.testing.assert_array_equal(chain.a, 1 - np.eye(3))
    assert not chain.discrete
    assert chain.labels is None


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ("A,B\n0,0.3\n0.7,0", ("A", "B")),
        ("A 0 0.3\nB 0.7 0", ("A", "B")),
        ("My rates\n,B,A\nA,0.3,0\nB,0,0.7", ("A", "B")),
        ("to\\from,A,B\nA,0,0.7\nB,0.3,0", ("A", "B")),
        ("state,20,10\n20,0,0.3\n10,0.7,0", ("20", "10")),
        ('"","V1","V2"\n"1",0,0.3\n"2",0.7,0', ("V1", "V2")),
        ("| | A | B |\n|---|---|---|\n| A | 0 | 0.3 |\n| B | 0.7 | 0 |", ("A", "B")),
        ("Table 1\n0 0.3\n0.7 0", None),
        (NAMED, ("shut", "open")),
        ("S 1,S 2,0.3\nS 2,S 1,0.7", ("S 1", "S 2")),
        ("(0,1) (1,0) 0.3\n(1,0) (0,1) 0.7", ("(0,1)", "(1,0)")),
        ('"a, b" "c # d" 0,3\n"c # d" "a, b" 0,7', ("a, b", "c # d")),
        ("Rate (1/s);toState;fromState\n0,3;B;A\n0,7;A;B", ("A", "B")),
        ("lähtö,kohde,arvo\nA,B,0.3\nB,A,0.7", ("A", "B")),
        (",from,to,rate,note\n0,A,B,0.3,fast\n1,B,A,0.7,", ("A", "B")),
        ("from to rate\n1 A B 0.3\n2 B A 0.7", ("A", "B")),
        ("# to from rate\n1 0 0.3\n0 1 0.7", None),
        ("Model number 3\n1 2 0.3\n2 1 0.7", None),
        ("0.0e+00 1.0e+00 3e-1\n1.0e+00 0.0e+00 7e-1", None),
        ("20 100 0.3\n100 20 0.7", ("20", "100")),
        ("1 -1 0.7\n-1 1 0.3", ("-1", "1")),
        ("0 1 0.3\n0 0 -0.3\n1 0 0.7\n1 1 -0.7", None),
        ("2 2\n0 1 0.3 go\n1 0 0.7", None),
        ("# Transitions (CTMC)\n2 4\n0 1 0.15 x\n0 1 0.15 y\n1 0 0.7\n1 1 5", None),
        ("STATES 2\nTRANSITIONS 2\n1 2 0.3\n2 1 0.7", None),
        (MARKET + "2 2 2\n1 2 0.3\n2 1 0.7", None),
    ],
)
def test_labels_and_lists(write, content, labels):
    chain = ldf.read_chain(write(content))
    np.testing.assert_array_equal(dense(chain.rates), TWO)
    assert dense(chain.a)[0, 1] == dense(chain.a)[1, 0] == 1
    assert chain.labels == labels


@pytest.mark.parametrize(
    ("content", "keywords", "expected"),
    [
        ("0 1 2\n1 2 3\n2 0 4", {}, RING),
        ("1 2 2\n2 3 3\n3 1 4", {}, RING),
        ("3 3\n0 1 2\n1 2 3\n2 0 4", {}, RING),
        ("0 1 2\n1 0 3\n2 1 0", {}, [[0, 1, 2], [1, 0, 3], [2, 1, 0]]),
        ("0 1 2\n1 0 3\n2 1 0", {"format": "edges"}, [[0, 2, 0], [3, 0, 0], [0, 0, 0]]),
        ("-2 1 1\n1 -2 1\n1 1 -2", {}, 1 - np.eye(3)),
        (CLEAN, {"sources": "columns"}, W.T),
        ("0 1\n1 0", {"kind": "rates"}, [[0, 1], [1, 0]]),
        ("from to rate\n0 1 1\n1 0 1", {}, [[0, 1], [1, 0]]),
        ("-0.667 0.333 0.333\n1 -1 0\n0 2 -2", {}, [[0, 0.333, 0.333], [1, 0, 0], [0, 2, 0]]),
        ("0;1,234\n2,500;0", {}, [[0, 1.234], [2.5, 0]]),
        ("0;1.234,5\n2 500,5;0", {}, [[0, 1234.5], [2500.5, 0]]),
        ('0,"1,234"\n0.5,0', {}, [[0, 1234], [0.5, 0]]),
    ],
)
def test_close_calls_between_readings(write, content, keywords, expected):
    chain = ldf.read_chain(write(content), **keywords)
    np.testing.assert_array_equal(dense(chain.rates), expected)
    assert not chain.discrete


@pytest.mark.parametrize(
    ("content", "keywords", "expected"),
    [
        (text_of(P), {}, P),
        (text_of(P.T), {}, P),
        ("0 1\n1 0", {"kind": "probabilities"}, [[0, 1], [1, 0]]),
        ("from to probability\n0 1 1\n1 0 1", {}, [[0, 1], [1, 0]]),
        ("# Transitions (DTMC)\n2 2\n0 1 1\n1 0 1", {}, [[0, 1], [1, 0]]),
        ("dtmc\n0 1 1\n1 0 1", {}, [[0, 1], [1, 0]]),
        ("0 0 0.5\n0 1 0.5\n1 0 1", {}, [[0.5, 0.5], [1, 0]]),
        ("0.333 0.333 0.333\n0 0.5 0.5\n1 0 0", {}, [[1 / 3] * 3, [0, 0.5, 0.5], [1, 0, 0]]),
    ],
)
def test_probabilities(write, content, keywords, expected):
    chain = ldf.read_chain(write(content), **keywords)
    np.testing.assert_allclose(dense(chain.rates), expected, rtol=1e-14)
    assert chain.discrete


def test_coarse_rounding_is_reported(write):
    with pytest.warns(UserWarning, match=r"rounded.*0\.99"):
        chain = ldf.read_chain(write("0.33 0.33 0.33\n0 0.5 0.5\n1 0 0"))
    np.testing.assert_allclose(chain.rates[0], 1 / 3)


def test_a_guessed_code_page_is_reported_when_names_depend_on_it(write):
    with pytest.warns(UnicodeWarning, match="encoding="):
        chain = ldf.read_chain(write(NAMED.replace("shut", "fermé").encode("cp1252")))
    assert chain.labels == ("fermé", "open")
    mixed = "fermé,open,0.3\n".encode() + "open,fermé,0.7".encode("cp1252")
    with pytest.warns(UnicodeWarning):
        assert ldf.read_chain(write(mixed)).labels == ("fermé", "open")
    path = write(NAMED.replace("shut", "закрыт").encode("cp1251"))
    assert ldf.read_chain(path, encoding="cp1251").labels == ("закрыт", "open")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("just some words\nand more", "line 2: expected a table"),
        (b"\x00\x01\x02\x03\xff" * 9, "neither text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cannot be unpacked"),
        ("0 1\n1 0", "kind='rates' or kind='probabilities'"),
        ("0 1 .5\n.5 0 .5\n.5 0 0", "columns sum to 1"),
        ("1 0 .5\n1 2 .5\n2 1 .5\n2 3 .5", "kind='rates' or"),
        ("0 0 1\n1 0 1", "format='matrix' or format='edges'"),
        ("0 0\n0 0", "every rate is zero"),
        ("0,1,2\n3,0\n4,5,0", "line 2: '3 0' has 2 cells"),
        ("0,1,2\n3,0,x\n4,5,0", "line 2: 'x' is not"),
        ("0,x,2\n3,0,1\n4,5,0", "line 1: 'x' is not"),
        ("0,1,2\n3,,1\n4,5,0", "line 2: a cell is empty"),
        *((f"0 1\n{cell} 0", "line 2.*finite") for cell in ["nan", "1e999", "1_0", "1/0"]),
        ("0 1\n\n-2 0", r"line 3: the entry \(1, 0\) is -2"),
        ("0 1 2 3\n1 0 2 3\n1 1 0 3", "line 3: a matrix must be square"),
        ("0 .5 .25\n.5 0 2", "square"),
        ("0,0,3\n0,7,0", "square"),
        ("1 2 3\n4 5 6\n7 8 9", "line 1.*counts"),
        ("0.9 0.1\n0.5 0.4", "line 2.*sum to 0.9, not 1"),
        ("0.9 0.1\n0.5 0.499", "line 2.*sum to 0.999, not 1"),
        ("-1 1\n2 -3", "line 2.*diagonal"),
        ("0\t1,234\n2,500\t0", "line 1: '1,234' could"),
        ("0;1.234\n0,5;0", "line 1: '1.234' could"),
        (",A,C\nA,0,1\nB,2,0", "line 1.*'B', but no column"),
        ("A,0,1\nA,2,0", "line 2: two states are called 'A'"),
        (NAMED + "shut,open,0.3", "line 4.*already on line 2"),
        (NAMED + "Open,half,1", "line 4.*look like one"),
        (NAMED + "open.,half,1", "line 4.*look like one"),
        ("1 2 NaN\n2 1 1.5\n2 3 25\n3 1 0.5", "line 1: 'NaN'"),
        (NAMED + "#N/A,open,1", "line 4: a state is missing"),
        (NAMED + "open,half", "line 4.*2 cells"),
        ("from,to,rate", "line 1"),
        ("from,to,rate\nA,B,0,3\nB,A,0,7", "line 1: the header has 3 cells"),
        ("from,to,rate\nA,B,O.3\nB,A,0.7\nB,C,1\nC,B,1", "line 2: 'O.3'"),
        ("A,B,O.3\nB,A,0.7\nB,C,1\nC,B,1", "line 1: 'O.3'"),
        ("A B\nB A 0.7\nB C 1\nC B 1", "line 1"),
        ("0 1 x\n1 0 1\n1 2 1\n2 1 1\n2 0 1\n0 2 1", "line 1: 'x'"),
        ("0 1 1\n1 0 1\n1 2 1\n2 l 1\n2 0 1\n0 2 1", "line 4: 'l' appears once"),
        ("Model number 3\nA B 1\nB A 2", "line 1.*title"),
        ("from,to,rate,heat,work\nA,B,1,2,3\nB,A,2,3,4", "a='its heading'"),
        ("from,to,rate,a\nA,A,1,2\nA,B,1,0", "line 2.*to itself"),
        ("A A 2\nA B 1\nB A 3", "kind='rates'"),
        ("3 4\n0 1 2\n1 2 3\n2 0 4", "line 1.*promises 4 entries.*truncated"),
        ("2 2\n0 1 2\n1 2 3", "line 3: there is no state 2"),
        ("999999999999 2\n0 1 2\n1 0 3", "999,999,999,999 states"),
        ("STATES 2\nTRANSITIONS 2\n0 1 2\n1 0 3", "line 3: there is no state 0"),
        ("# Transitions (MDP)\n2 2 2\n0 0 1 1\n1 0 0 1", "not a Markov chain"),
        (MARKET + "2 2 99999999999\n1 2 1", "line 2.*truncated"),
        (MARKET + "2 3 1\n1 2 1", "line 2.*square"),
        (MARKET.replace("real", "complex") + "1 1 1\n1 1 1 0", "line 1.*'complex'"),
        (MARKET.replace("coordinate", "array") + "9999999 9999999\n1", "truncated"),
        (MARKET.replace("general", "symmetric") + "2 2 2\n2 1 3\n1 2 3", "line 4.*triangle"),
    ],
)
def test_broken_and_ambiguous_files_are_refused(write, content, message):
    with pytest.raises(ValueError, match=rf"chain\.txt.*{message}"):
        ldf.read_chain(write(content))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"kind": "rate"}, "Did you mean 'rates'"),
        ({"encoding": "klingon"}, "encoding must"),
        ({"kind": "rates"}, "diagonal of a rate matrix"),
        ({"sources": "columns"}, "do fit with sources='rows'"),
        ({"start": 3}, r"start must be .*\(0 to 2\)"),
        ({"a": "heat"}, "neither a file nor"),
        ({"b": {0: 1, 1: 2}}, "no value for the state '2'"),
    ],
)
def test_arguments_that_do_not_fit_are_refused(write, keywords, message):
    with pytest.raises(ValueError, match=message):
        ldf.read_chain(write(text_of(P)), **keywords)


@pytest.mark.parametrize("matrix", [W, W + W.T, Q.T, P], ids=["rates", "symmetric", "Q^T", "P"])
@pytest.mark.parametrize("layout", [np.array, scipy.sparse.coo_array])
def test_files_written_by_numpy_and_scipy(tmp_path, matrix, layout):
    scipy.io.mmwrite(tmp_path / "m.mtx", layout(matrix))
    if layout is np.array:
        np.save(binary := tmp_path / "m.npy", matrix.astype(np.float32))
    else:
        scipy.sparse.save_npz(binary := tmp_path / "m.npz", layout(matrix))
    for path in (tmp_path / "m.mtx", binary):
        chain = ldf.read_chain(path)
        np.testing.assert_allclose(dense(chain.rates), W if matrix.min() < 0 else matrix, 1e-6)
        assert scipy.sparse.issparse(chain.rates) == (layout is not np.array)


@pytest.mark.parametrize(
    ("array", "damage", "message"),
    [
        (np.array([{}, {}]), bytes, "pickled"),
        (W + 0j, bytes, "real numbers"),
        (W[:2], bytes, "square"),
        (W * np.nan, bytes, "finite"),
        (W, lambda data: data[:-8], "cannot be read"),
        (W, lambda data: data.replace(b"(3, 3), }" + b" " * 12, b"(9999999, 9999999), }"), "array"),
    ],
)
def test_bad_numpy_files_are_refused(write, array, damage, message):
    np.save(stream := io.BytesIO(), array)
    with pytest.raises(ValueError, match=rf"m\.npy: .*{message}"):
        ldf.read_chain(write(damage(stream.getvalue()), "m.npy"))


def test_a_large_sparse_file_stays_sparse(write):
    size = 300_000  # 720 GB if it were dense
    path = write(f"{MARKET}{size} {size} 2\n1 {size} 2\n{size} 1 3")
    chain = ldf.read_chain(path)
    assert (chain.rates.nnz, chain.rates[size - 1, 0], chain.a[0, size - 1]) == (2, 3, 1)


@pytest.mark.parametrize(
    "content",
    [
        "0.5\n2\n",
        "energy\n0,5\n2\n",
        "0.5, 2",
        "state,b\nopen,2\nshut,0.5",
        "open;2\nshut;0,5".encode("utf-16"),
        "open,shut\n2,0.5",
        "energy,state,remark\n2,open,x\n0.5,shut,y",
        ",0\nopen,2\nshut,0.5",
        "2 2\n1 0.5",
    ],
)
def test_b_from_a_second_file(write, content):
    chain = ldf.read_chain(write(NAMED), b=write(content, "b.csv"))
    np.testing.assert_array_equal(chain.b, [0.5, 2])
    assert not dense(chain.a).any()


def test_a_comma_in_b_follows_the_chain(write):
    b = write("0,5\n1,25", "b.csv")
    np.testing.assert_array_equal(ldf.read_chain(write("0;0,3\n0,7;0"), b).b, [0.5, 1.25])
    np.testing.assert_array_equal(ldf.read_chain(write("0,0.3\n0.7,0"), b).b, [5, 25])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1\n2\n3", "line 3: b needs 2 values"),
        ("shut,1\najar,2", "line 2: the chain has no state 'ajar'"),
        ("shut,1\nshut,2", "line 2.*twice"),
        ("ajar,5\nshut,1\nopen,2", "line 1: the chain has no state 'ajar'"),
        ("state,b\nshut,n/a\nopen,2", "line 2: 'n/a'"),
        ("x\n1\nnan", "line 3"),
    ],
)
def test_a_b_file_that_does_not_fit_is_refused(write, content, message):
    with pytest.raises(ValueError, match=rf"b\.csv.*{message}"):
        ldf.read_chain(write(NAMED), b=write(content, "b.csv"))


def test_rewards_of_model_checkers(write):
    prism = write("3 3\n0 1 2\n1 2 3\n2 0 4", "m.tra")
    b, a = write("# State rewards\n3 1\n1 2.5", "m.srew"), write("3 1\n2 0 -1", "m.trew")
    chain = ldf.read_chain(prism, b, a)
    np.testing.assert_array_equal(chain.b, [0, 2.5, 0])
    np.testing.assert_array_equal(dense(chain.a), [[0, 0, 0], [0, 0, 0], [-1, 0, 0]])
    mrmc = write("STATES 3\nTRANSITIONS 3\n1 2 2\n2 3 3\n3 1 4", "m.tra")
    np.testing.assert_array_equal(ldf.read_chain(mrmc, write("1 2.5", "m.rew")).b, [2.5, 0, 0])


def test_observable_columns(write):
    def a_of(content, **keywords):
        return dense(ldf.read_chain(write(content), **keywords).a).tolist()

    assert a_of("0 1 0.3 1\n1 0 0.7 -1") == [[0, 1], [-1, 0]]
    assert a_of("0 1 0.3 1\n1 0 0.7 -1", a=2) == [[0, 2], [2, 0]]
    assert a_of("from,to,current,rate\nA,B,1,0.3\nB,A,-1,0.7") == [[0, 1], [-1, 0]]
    assert a_of("from,to,rate,heat,work\nA,B,1,2,3\nB,A,2,4,5", a="work") == [[0, 3], [5, 0]]
    assert a_of("from,to,rate,stderr\nA,B,1,0.1\nB,A,2,0.1") == [[0, 1], [1, 0]]
    assert a_of(NAMED, a=write("open shut -4", "a.txt")) == [[0, 0], [-4, 0]]
    assert a_of("-1 2\n1 -2", a=write("0 5\n7 0", "a.txt")) == [[0, 7], [5, 0]]
    assert ldf.read_chain(write("from,to,rate,b\nA,B,1,4\nB,A,2,5")).b.tolist() == [4, 5]


@pytest.mark.parametrize(
    ("content", "start"),
    [(NAMED, "open"), (NAMED, 1), ("1 2 3\n2 1 4", 2), ("7 5 3\n5 7 4", "7"), (NAMED, [0, 1])],
)
def test_start_is_called_as_in_the_file(write, content, start):
    assert ldf.read_chain(write(content), start=start)._start.array.tolist() == [0, 1]
