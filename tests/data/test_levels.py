"""Test that one value is one level in every file, and that files which code a column differently are refused."""

import pytest

import cold_jax as cj
from cold_jax.data._dataset import ReadOptions
from cold_jax.data._read import read_files


@pytest.fixture
def read(saved):
    def read(*files, target="y", **options):
        """Each file is the cells of its column s, between spaces."""
        texts = ["s;y\n" + "".join(f"{cell};1\n" for cell in cells.split() * 6) for cells in files]
        paths = [saved(text, f"{k}.csv") for k, text in enumerate(texts)]
        return read_files(paths, ReadOptions(target, header=True, **options)).dataset

    return read


@pytest.mark.parametrize(
    ("files", "levels"),
    [
        (["1.0 2.0 3.0", "1 2", "3"], ["1", "2", "3"]),
        (["1 1.0 2"], ["1", "2"]),
        (["0.5 1e+05", "0,50 100000"], ["0,50", "100000"]),
        (["01067 80331", "1067 80331"], ["01067", "80331"]),
        (["1.1 1.10", "1.1 2"], ["1.1", "1.10", "2"]),
        (["01 1 2"], ["01", "1", "2"]),
        (["1E5 1,000", "100000 1"], ["1", "1,000", "100000", "1E5"]),
        (["9007199254740993", "9007199254740992"], ["9007199254740992", "9007199254740993"]),
    ],
)
def test_a_value_is_one_level_unless_a_file_tells_its_spellings_apart(read, files, levels):
    dataset = read(*files, categorical=["s"], decimal=".")
    assert dataset.columns == tuple(f"s={level}" for level in levels)
    assert (dataset.features.sum(axis=1) == 1).all() and dataset.features.any(axis=0).all()


@pytest.mark.parametrize("files", [["True False", "1 0", "1.0 0.0"], ["1 0", "TRUE FALSE", "true false"]])
def test_true_is_one(read, files):
    feature, target = read(*files), read(*files, target="s")
    assert feature.columns == ("s=True",) and [name.capitalize() for name in target.classes] == ["False", "True"]
    assert feature.features.ravel().tolist() == target.labels.tolist() == [1, 0] * 18


def test_true_stays_the_second_class_where_only_one_file_has_it(read):
    assert read("1", "False", target="s").labels.tolist() == [1] * 6 + [0] * 6


@pytest.mark.parametrize(
    ("fitted", "categorical", "new", "features"),
    [
        ("1 2", ["s"], "2.0", [0, 1]),
        ("1.0 2.0", ["s"], "1", [1, 0]),
        ("True False", [], "1", [1]),
        ("0 1", [], "TRUE", [1]),
        ("0 1", ["s"], "False", [1, 0]),
        ("1.1 1.10", ["s"], "1.10", [0, 1]),
    ],
)
def test_another_file_may_spell_a_level_differently(read, saved, fitted, categorical, new, features):
    like = read(fitted, categorical=categorical)
    assert cj.data.read(saved(f"s,y\n{new},1\n"), like=like).features.tolist() == [features]


@pytest.mark.parametrize(
    ("files", "target"),
    [
        (["M F", "male female"], "y"),
        (["M F", "M", "m f"], "y"),
        (["yes no", "1 0"], "y"),
        (["no yes", "No Yes"], "s"),
        (["no yes", "no Yes"], "s"),
        (["no yes", "N Y"], "s"),
        (["no yes", "0 1"], "s"),
    ],
)
def test_files_that_code_a_column_differently_are_refused_unless_it_is_named(read, files, target):
    with pytest.raises(ValueError, match=r"'s' holds .* in .*0\.csv, but .* in .*\.csv\. .* categorical="):
        read(*files, target=target)
    dataset = read(*files, target=target, categorical=["s"])
    assert len(dataset.classes or dataset.columns) == len(set(" ".join(files).split()))


def test_a_file_may_have_one_level_or_some_classes_to_itself(read):
    assert read("north", "east west").columns == ("s=east", "s=north", "s=west")
    assert read("cat dog", "cow deer", target="s").classes == ("cat", "cow", "deer", "dog")
