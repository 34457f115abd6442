"""Test the readers on files as users really save them."""

import bz2
import gzip

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

import cold_jax as cj
from cold_jax.data import _text
from cold_jax.data._dataset import ReadOptions
from cold_jax.data._read import read_files

CLEAN = "Größe,weight,kind\n1.5,-2000.25,cat\n0.125,3e-2,dog\n7,1234.5,cat\n"
FEATURES, LABELS = [[1.5, -2000.25], [0.125, 0.03], [7, 1234.5]], [0, 1, 0]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "   "),
    "decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "thousands": EUROPEAN.replace("1234", "1.234").replace("2000", "2\u00a0000"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,\n \n"),
    "spaces": CLEAN.replace(",", " ,  "),
    "quotes": '"' + CLEAN.replace(",", '" , "').replace("\n", '"\n"')[:-1],
    "minus sign": CLEAN.replace("-2000", "\u22122000"),
    "upper-case header": CLEAN.replace("kind", "KIND"),
    "title": "Pets of 2024\n\n" + CLEAN,
    "padded title": "Pets,,\n" + CLEAN,
    "title with a comma": "Pets, by kind\n" + CLEAN,
    "stated delimiter": "sep=;\n" + EUROPEAN,
    "empty columns": "".join(f",{line},\n" for line in CLEAN.splitlines()),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("target", [None, "kind"])
def test_every_form_gives_the_clean_numbers(saved, form, target):
    dataset = cj.data.read(saved(FORMS[form]), target)
    assert (dataset.features.tolist(), dataset.labels.tolist()) == (FEATURES, LABELS)
    assert (dataset.columns, dataset.classes) == (("Größe", "weight"), ("cat", "dog"))
    assert bool(dataset.notes) == ("title" in form or form in ("cp1252", "stated delimiter"))


@pytest.mark.parametrize(
    ("content", "options", "features", "labels"),
    [
        (CLEAN.partition("\n")[2], {}, FEATURES, LABELS),
        ("1,2,0.5\n3,4,1.5\n", {"target": 0}, [[2, 0.5], [4, 1.5]], [1, 3]),
        ("0,1,y\n3,4,1\n", {}, [[3, 4]], [1]),
        ("2020,2021,y\n3,4,1\n", {"target": "y"}, [[3, 4]], [1]),
        ("0,1,2,3\n3,4,5,1\n", {"header": True}, [[3, 4, 5]], [1]),
        ("a;y\n1.234;1\n", {"decimal": ","}, [[1234]], [1]),
        ("a;y\n1,234;1\n", {}, [[1.234]], [1]),
        ("a;b;y\n1.234;0.5;1\n", {"drop": "b"}, [[1.234]], [1]),
        (
            "a b y\n1 2 3\n4 5 6\n7 8 9\n 5 6\n1 2 \n",
            {"missing": "mean"},
            [[1, 2], [4, 5], [7, 8], [4, 5]],
            [3, 6, 9, 6],
        ),
        ('a,b,y\n1,"" ,2\n', {}, [[1]], [2]),
        pytest.param(f"a,text,y\n1,{'x' * 200_000},2\n", {"drop": "text"}, [[1]], [2], id="a long cell"),
        ("a,класс\n1,2\n".encode("cp1251"), {"target": "класс", "encoding": "cp1251"}, [[1]], [2]),
    ],
)
def test_headers_targets_and_options(saved, content, options, features, labels):
    assert [array.tolist() for array in cj.data.load(saved(content), **options)] == [features, labels]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("3e-2", ""), r"row 3, column 2 \('weight'\) is empty"),
        (CLEAN.replace("3e-2", "NaN"), "row 3, column 2.*missing"),
        (CLEAN.replace("3e-2", "1e999"), "row 3, column 2.*not a finite"),
        (CLEAN.replace("3e-2", "1_0"), "row 3, column 2.*text"),
        (CLEAN.replace("dog", "NA"), "row 3, column 3.*missing"),
        (CLEAN.replace("dog", "Cat"), "row 3, column 3.*one way"),
        (CLEAN.replace("dog", "2"), "row 3, column 3.*among labels that are text"),
        ("a,b,y\n1,red,0\n2,3,1\n", r"row 2, column 2 \('b'\) holds the text 'red'"),
        ('a,b,y\n\n1,"two\nlines",0\n,,\n2,x,1\nno,x,1\n', r"row 7, column 1 \('a'\) holds the text 'no'"),
        ("a,y\n$1,0\n$2,1\n€3,1\n", r"row 4, column 1.*'€3', not a number in \$"),
        ("a,y\n" + "".join(f"w{k},1\n" for k in range(9)), "no column is left.*9 different values"),
        (b"PAR1\0\0\0\0", "truncated"),
        (CLEAN.replace("kind\n", "kind\nm,[kg],-\n"), "row 2 holds text such as 'm'.*units or a second header"),
        ("size,size,label\n" + CLEAN, "row 2 holds text such as 'Größe'.*second header"),
        (",a,a,b\n,x,z,y\nid,,,\n0,1,2,3\n1,4,5,6\n", "row 2 .*second header"),
        ("a,y\na,y\n1,2\n3,4\n", "row 2 .*second header"),
        (CLEAN * 2, "row 5, column 1.*second header"),
        ("a,y\noops,cat\n1,cat\n2,dog\n", "row 2, column 1.*'oops', not a finite number"),
        ("a,y\n1,0\n2,1\n3,oops\n", "row 4, column 2.*'oops'"),
        (CLEAN.replace("dog", "dog,4"), "row 3 has 4 cells"),
        ("1,2\n1,2,3\n4,5,6\n7,8,9\n", "row 1 has 2 cells"),
        (CLEAN[:-9], "row 4 has 2 cells.*truncated"),
        (CLEAN[:-2], "row 4, column 3.*truncated"),
        (CLEAN + '1,2,"ca', "row 5.*truncated"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-10], "truncated"),
        (CLEAN.encode("utf-16")[:-1], "truncated"),
        ("1,2x,3\n4,5,6\n", "row 1, column 2.*header"),
        ("1,,3\n4,5,6\n", "row 1, column 2 is empty"),
        ("1,,\n4,5,6\n7,8,9\n", "row 1, column 2 is empty"),
        ("0,1,2,3\n3,4,5,1\n", "may be a header"),
        ("a,y\n0.5,1,1\n1.5,5,0\n", "row 1 has 2 cells"),
        ("a;y\n1.234;1\n", "row 2, column 1.*decimal"),
        ("a;y\n1,5;1\n2.5;0\n", "row 3, column 1.*decimal mark elsewhere"),
        ("a,y\n", "no samples"),
        ("\n \n", "empty"),
        ("1\n2\n", "two columns"),
        (b"\x89PNG\0\0\0\x01" * 3, "binary"),
        ("1 1:2\n0 1000000000000:1\n", "row 2, column 2.*limit"),
        ("1 1:2\n0 2000000000:1\n", "row 2, column 2.*limit"),
        ("1 1:2\n0 3:1 2:1\n", "row 2, column 3.*rise"),
        ("1 1:2\n0 1:nan\n", "row 2, column 2.*finite"),
        ("1 1:2\n0 1:1 2", "row 2, column 3.*truncated"),
        ("1 qid:3 1:2\n0 qid:3 1:x\n", "row 2, column 3"),
    ],
)
def test_unusable_files_say_where(saved, content, message):
    with pytest.raises(ValueError, match=message):
        cj.data.load(saved(content))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("rows", [1, 2, 3000])
def test_one_odd_sign_among_numbers_is_decoded_in_every_encoding(encoding, rows):
    for sign in ("€", "°C", "µg", "Š", "×", "“x”", "É", "½", "charset=latin1 é"):
        text = "a;b\n" + "0.5;12\n" * rows + f"1;{sign}\n"
        assert _text.as_utf8(text.encode(encoding))[0].decode() == text


def test_a_byte_that_windows_leaves_unassigned_spoils_no_other(saved):
    dataset = cj.data.read(saved(b"a\x81,y\n\x805,1\n\x807,2\n"))
    assert dataset.features.tolist() == [[5], [7]] and "numbers in €" in dataset.notes[-1]


def test_quoted_text_keeps_its_quotes_and_spaces(saved):
    assert cj.data.read(saved('a,y\n1,"say ""no"" , twice" \n')).classes == ('say "no" , twice',)


def test_an_unknown_target_lists_the_columns(saved):
    with pytest.raises(ValueError, match="'price' is not a column.*'weight'"):
        cj.data.load(saved(CLEAN), "price")


def test_the_size_limit_holds_after_unpacking(saved, monkeypatch):
    monkeypatch.setattr(_text, "SIZE_LIMIT", 1000)
    with pytest.raises(ValueError, match="limit"):
        cj.data.load(saved(gzip.compress(b"1,2\n" * 1000)))


@pytest.mark.parametrize(
    "change",
    [
        str.encode,
        lambda text: bz2.compress(text.encode()),
        lambda text: ("# a note\n\n" + text).replace("\n", " \r\n").encode("utf-16"),
    ],
)
def test_libsvm_stays_sparse(saved, tmp_path, change):
    dense = np.array([[0, 1.5, 0], [2, 0, -3], [0, 0, 0]])
    dump_svmlight_file(dense, [1, -1, 1], str(tmp_path / "clean"), zero_based=False)
    features, labels = cj.data.load(saved(change((tmp_path / "clean").read_text())))
    assert features.nnz == 3 and features.toarray().tolist() == dense.tolist() and labels.tolist() == [1, -1, 1]


def test_npz(tmp_path):
    path = tmp_path / "file.npz"
    for arrays, target in [
        ({"X": FEATURES, "y": ["cat", "dog", "cat"]}, None),
        ({"a": FEATURES, "b": LABELS, "c": [1, 2, 3]}, "b"),
    ]:
        np.savez(path, **arrays)
        assert [array.tolist() for array in cj.data.load(path, target)] == [FEATURES, LABELS]
    with pytest.raises(ValueError, match="not clear which array holds the labels"):
        cj.data.load(path)
    for labels, message in [
        ([0, np.nan, 1], "row 2, column 1 of y"),
        ([0, 1], "samples"),
        (np.array([0, 1, None]), "pickle"),
    ]:
        np.savez(path, X=FEATURES, y=labels)
        with pytest.raises(ValueError, match=message):
            cj.data.load(path)


def test_the_first_file_settles_the_header_of_the_others(saved):
    files = [saved("900,902,904,906,908,910,y\n1,2,3,4,5,6,7\n", name) for name in "ab"]
    assert read_files(files, ReadOptions("y")).dataset.features.tolist() == [[1, 2, 3, 4, 5, 6]] * 2
