"""Test how a table's columns are encoded: categories, missing values, indices and units."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import compose, impute, preprocessing

import cold_jax as cj
from cold_jax._utils import checks

PETS = pd.DataFrame(
    {
        "coat": ["short", "long", "short", "bare", "long", "short"],
        "kg": [4.5, 30.25, np.nan, 0.1 + 0.2, 12.0, 7.0],
        "tame": [True, False, True, True, False, True],
        "kind": ["cat", "dog", "cat", "cat", "dog", "dog"],
    }
)
INCOMPLETE = "a,b,c,y\n1,?,red,1\n2,4,NA,2\n,6,blue,\n5,8,red,4\n3,n/a,red,5\n"


def written(frame, writer, **options):
    buffer = io.BytesIO()
    getattr(frame, writer)(buffer, **options)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        written(PETS, "to_csv"),
        written(PETS, "to_csv", index_label=False, sep=" ", na_rep="NA", quoting=2),
        written(PETS, "to_csv", index=False, sep=";", decimal=","),
        written(pd.read_csv(io.BytesIO(written(PETS, "to_csv"))), "to_csv"),
        written(PETS, "to_excel", startrow=2, startcol=1),
        written(PETS.set_axis(list("abcdef")).astype({"coat": "category"}), "to_parquet"),
    ],
    ids=["pandas", "R", "European", "saved twice", "Excel", "Parquet"],
)
def test_it_is_encoded_as_by_scikit_learn(saved, content):
    steps = [(preprocessing.OneHotEncoder(), ["coat"]), (impute.SimpleImputer(), ["kg"])]
    expected = compose.make_column_transformer(*steps, ("passthrough", ["tame"]), sparse_threshold=0).fit_transform(
        PETS
    )
    dataset = cj.data.read(saved(content), missing="mean")
    np.testing.assert_allclose(dataset.features, expected.astype(float), rtol=1e-15)
    assert dataset.columns == ("coat=bare", "coat=long", "coat=short", "kg", "tame=True")
    assert (dataset.classes, dataset.labels.tolist()) == (("cat", "dog"), [0, 1, 0, 0, 1, 1])
    assert "'coat' (3), 'tame' (1)" in dataset.notes[-2] and "Filled 1 cell " in dataset.notes[-1]


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=20))
def test_numbers_are_read_to_the_last_bit(tmp_path_factory, numbers):
    path = tmp_path_factory.mktemp("numbers") / "file"
    path.write_text("x,y\n" + "".join(f"{number!r},1\n" for number in numbers))
    assert cj.data.read(path).features[:, 0].tolist() == numbers


@pytest.mark.parametrize(
    ("content", "columns", "features", "note"),
    [
        ("sex,y\nm,1.5\nf,2.5\n", ("sex=f", "sex=m"), [[0, 1], [1, 0]], "indicator"),
        ("m,2,1.5\nf,3,2.5\n", ("1=f", "1=m", "2"), [[0, 1, 2], [1, 0, 3]], "indicator"),
        ("x,e\nb,p\nx,p\nb,e\n", ("1=b", "1=x"), [[0, 1], [1, 0], [0, 1], [1, 0]], "taken as a sample"),
        ("ok,y\nTRUE,1\nfalse,2\n", ("ok=True",), [[1], [0]], "indicator"),
        ("a,y\nMale,1\nmale,2\n", ("a=Male", "a=male"), [[1, 0], [0, 1]], "two categories"),
        ("a;b;y\nx;red;1,5\nx;red;2,5\n", ("a=x", "b=red"), [[1, 1], [1, 1]], "indicator"),
        ("at,y\nSun 10:30,1\nSun 10:30,2\n", ("at=Sun 10:30",), [[1], [1]], "indicator"),
        (",x,y\n0,1.5,2\n1,2.5,3\n", ("x",), [[1.5], [2.5]], "index"),
        ("x,y\n1,1.5,2\n2,2.5,3\n", ("x",), [[1.5], [2.5]], "index"),
        ("x,y\nAda,1.5,2\nBo,2.5,3\n", ("x",), [[1.5], [2.5]], "index"),
        (",0,1\n0,5,2\n1,7,3\n", ("0",), [[5], [7]], "index"),
        ("x,,y\n1,5,2\n2,7,3\n", ("x", "column 2"), [[1, 5], [2, 7]], "no name"),
        ("x,y\n1,5\n2,6\nTotal,11\n", ("x",), [[1], [2]], "skipped as a total"),
        ("x,z,y\n1,,2\n2,,3\n", ("x",), [[1], [2]], "'z', which is empty"),
        ("0,1,2\n0.5,1.5,1\n2.5,3.5,0\n", ("0", "1"), [[0.5, 1.5], [2.5, 3.5]], "taken as the header"),
        ("0,1,2,y\n" + "5,6,7,cat\n" * 5, ("0", "1", "2"), [[5, 6, 7]] * 5, "taken as the header"),
        ("5%,95%,c,y\n1,2,u,v\n", ("5%", "95%", "c=u"), [[1, 2, 1]], "indicator"),
        ("$1,5\n$2,6\n", None, [[1], [2]], "numbers in $"),
        ("2020,2021\n" + "0.5,1.5\n" * 5, ("2020",), [[0.5]] * 5, "taken as the header"),
        ("0,0\n" + "0.5,1.5\n" * 5, None, [[0]] + [[0.5]] * 5, "taken as a sample"),
        ('x,y\n"$1,200",1\n-$3,1\n($4.50),1\n0,1\n', ("x",), [[1200], [-3], [-4.5], [0]], "numbers in $"),
        ("x;y\n1.200,5 €;1\n3 €;1\n", ("x",), [[1200.5], [3]], "numbers in €"),
        ('x,y\n"(1,200.50)",1\n3,1\n( 4 ),1\n', ("x",), [[-1200.5], [3], [-4]], "'(1,200.50)' in 'x' as negative"),
        ("x;y\n1.200,50-;1\n3;1\n4 −;1\n", ("x",), [[-1200.5], [3], [-4]], "as negative"),
        ("x,y\n$(4.50),1\n$2-,1\n$3,1\n", ("x",), [[-4.5], [-2], [3]], "as negative"),
        ("x;y\n(4,5 €);1\n2- €;1\n(1) €;1\n3 €-;1\n", ("x",), [[-4.5], [-2], [-1], [-3]], "as negative"),
        ("x,y\n(12%),1\n(2)%,1\n", ("x",), [[-12], [-2]], "as negative"),
        ("(1.5),2\n3,4\n", None, [[-1.5], [3]], "as negative"),
        ("(1),(2),c,y\n3,4,u,5\n", ("(1)", "(2)", "c=u"), [[3, 4, 1]], "indicator"),
        ('x,y\n"(0,5]",1\nA-,1\n(-1),1\n', ("x=(-1)", "x=(0,5]", "x=A-"), np.eye(3)[[1, 2, 0]].tolist(), "indicator"),
        ("x,y\n12.5%,1\n3 %,1\n", ("x",), [[12.5], [3]], "numbers in %"),
        ("x,y\n1kg,1\n2.5kg,1\n4 kg,1\n", ("x",), [[1], [2.5], [4]], "numbers in kg"),
        ("x,y\n2D,1\n3D,1\n", ("x=2D", "x=3D"), [[1, 0], [0, 1]], "indicator"),
        ("x,y\n" + "2,1\n2,1\n3+,1\n" * 5, ("x=2", "x=3+"), [[1, 0], [1, 0], [0, 1]] * 5, "indicator"),
        ("x,who,y\n" + "".join(f"1,p{k},1\n" for k in range(6)), ("x",), [[1]] * 6, "'who', which has 6 different"),
    ],
)
def test_each_inference_is_a_note(saved, content, columns, features, note):
    dataset = cj.data.read(saved(content))
    assert (dataset.columns, dataset.features.tolist()) == (columns, features)
    assert note in " ".join(dataset.notes)


def test_prices_are_no_classes_and_signs_are_not_missing(saved):
    prices = cj.data.read(saved("x,y\n1,$10\n5,$20\n2,$30\n"))
    assert prices.labels.tolist() == [10, 20, 30] and prices.classes is None
    assert cj.data.read(saved("x,y\n1,+\n5,-\n")).classes == ("+", "-")


def test_one_message_lists_all_missing_values(saved):
    with pytest.raises(
        ValueError, match=r"row 2, column 2.*4 have missing values, in 'a' \(1\), 'b' \(2\), 'c' \(1\), 'y' \(1\)"
    ):
        cj.data.read(saved(INCOMPLETE))
    with pytest.raises(ValueError, match="No row is left"):
        cj.data.read(saved("a,b,y\n1,,1\n,2,1\n"), missing="drop")


def test_missing_values_are_dropped_or_filled_but_labels_are_never_made_up(saved):
    dropped, filled = (cj.data.read(saved(INCOMPLETE), missing=missing) for missing in ("drop", "mean"))
    assert (dropped.columns, dropped.features.tolist()) == (("a", "b", "c=red"), [[5, 8, 1]])
    assert "Left out 4 of 5 rows" in dropped.notes[-1]
    assert filled.features.tolist() == [[1, 6, 1], [2, 4, 1], [5, 8, 1], [3, 6, 1]]
    assert "Left out 1 of 5 rows" in filled.notes[-2] and "Filled 3 cells" in filled.notes[-1]
    shares = cj.data.read(saved("c,y\nu,1\nv,1\nv,1\nv,1\n?,1\n"), missing="mean")
    assert shares.features[-1].tolist() == [0.25, 0.75]


@pytest.mark.parametrize(
    ("options", "columns"),
    [
        ({"drop": "a"}, ("b,c", "d")),
        ({"drop": ["B,C", 0]}, ("d",)),
        ({"drop": "a, d"}, ("b,c",)),
        ({"columns": ["d", "a", "y"]}, ("d", "a")),
        ({"columns": [0, 1], "drop": 1}, ("a",)),
    ],
)
def test_columns_are_chosen(saved, options, columns):
    dataset = cj.data.read(saved('a,"b,c",d,y\n1,2,3,4\n'), **options)
    assert dataset.columns == columns and dataset.features.tolist() == [[{"a": 1, "d": 3}.get(c, 2) for c in columns]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drop": "z"}, "drop 'z' is not a column.*'a'"),
        ({"columns": [7]}, "columns 7 is not a column"),
        ({"drop": "y"}, "is the target"),
        ({"drop": "a"}, "no column is left"),
        ({"drop": [1.5]}, "names or positions"),
        ({"missing": "median"}, "missing must be"),
        ({"like": "file"}, "like must be"),
    ],
)
def test_bad_options(saved, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cj.data.read(saved("a,y\n1,2\n"), **options)


@pytest.mark.parametrize(
    ("name", "values", "is_suspect"),
    [
        ("n", range(1, 31), True),
        ("n", np.arange(30) * 7 % 30, True),
        ("n", 1_000_000 + np.arange(30) ** 3 % 9973, True),
        ("PatientID", np.arange(30) ** 3 % 997, True),
        ("paid", np.arange(30) ** 3 % 997, False),
        ("id", np.arange(30) % 3, False),
    ],
)
def test_an_id_is_named_in_a_warning(saved, caplog, name, values, is_suspect):
    dataset = cj.data.read(saved(f"{name},y\n" + "".join(f"{value},1\n" for value in values)))
    assert dataset.columns == (name,)
    assert (f"drop={name!r}" in caplog.text) == (f"drop={name!r}" in " ".join(dataset.notes)) == is_suspect


def test_load_shows_its_notes(saved, caplog):
    cj.data.load(saved("id,sex,y\n1,m,1\n2,f,2\n3,f,2\n"))
    assert caplog.text.count("'sex' (2)") == caplog.text.count("an ID") == 1


def test_another_file_is_read_like_the_first(saved):
    training = cj.data.read(saved(written(PETS, "to_csv")), missing="mean")
    test = cj.data.read(saved("KIND;tame;extra;kg;coat\ndog;true;x;2,5;long\nrat;False;y;;long\n"), like=training)
    np.testing.assert_allclose(test.features, [[0, 1, 0, 2.5, 1], [0, 1, 0, PETS["kg"].mean(), 0]])
    assert (test.columns, test.classes, test.labels.tolist()) == (training.columns, ("cat", "dog", "rat"), [1, 2])
    curly = saved("coat,kg,tame,kind\nlong,1,True,cat\ncurly,1,True,cat\n")
    with pytest.raises(ValueError, match="row 3, column 1.*'curly', which the fit never saw"):
        cj.data.read(curly, like=training)
    assert len(cj.data.read(curly, like=training, missing="drop").labels) == 1
    with pytest.raises(ValueError, match="lacks the columns 'coat', 'tame'"):
        cj.data.read(saved("kg,kind\n1,cat\n"), like=training)


def test_libsvm_keeps_its_numbering(saved):
    training = cj.data.read(saved("1 qid:1 0:1 2:3\n0 qid:2 1:2\n"))
    assert training.features.toarray().tolist() == [[1, 0, 3], [0, 2, 0]] and "from 0" in training.notes[-1]
    test = cj.data.read(saved("1 1:5 9:1\n"), like=training)
    assert test.features.toarray().tolist() == [[0, 5, 0]] and "beyond 2" in test.notes[-1]
    chosen = cj.data.read(saved("1 1:1 2:2 3:3\n"), drop=[2])
    assert (chosen.columns, chosen.features.toarray().tolist()) == (("1", "3"), [[1, 3]])
    with pytest.raises(ValueError, match="index 0"):
        cj.data.read(saved("1 0:1\n"), like=chosen)


def test_arrays_have_missing_values_too_and_keep_their_precision(tmp_path):
    np.savez(tmp_path / "a.npz", X=np.float32([[1, 2], [np.nan, 4], [3, 0]]), y=["1", "NA", "1"])
    dataset = cj.data.read(tmp_path / "a.npz", missing="mean")
    assert dataset.features.dtype == np.float32 and dataset.features[:, 0].tolist() == [1, 2, 3]
    assert (dataset.classes, dataset.columns, dataset.target) == (("1", "NA"), None, "y")


def test_indicators_that_cannot_fit_are_refused(saved, monkeypatch):
    monkeypatch.setattr(checks, "memory_limit", lambda: 1000)
    with pytest.raises(ValueError, match="GB.*'town', which has 10 categories"):
        cj.data.read(saved("town,y\n" + "".join(f"t{k % 10},1\n" for k in range(30))))
