"""Test that a cell keeps the type that its format gives it, and that codes, dates and missing values are told apart."""

import datetime
import decimal
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import arff

import cold_jax as cj
from cold_jax.data._dataset import ReadOptions
from cold_jax.data._read import read_files
from tests.data.test_tables import written


def workbook(*rows):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(buffer)
    return buffer.getvalue()


def with_saved_values(content, *replacements):
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(buffer, "w") as new:
        for name in old.namelist():
            part = old.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            for before, after in replacements:
                part = part.replace(before, after)
            new.writestr(name, part)
    return buffer.getvalue()


def in_every_format(**columns):
    frame = pd.DataFrame(columns)
    return [written(frame, writer, index=False) for writer in ("to_csv", "to_excel", "to_parquet")]


@pytest.mark.parametrize("mark", [None, ","])
def test_a_number_of_excel_keeps_its_value_beside_text_with_a_decimal_comma(saved, mark):
    content = workbook(["a", "b", "y"], [1.125, 1.125, 2.375], [1000.5, "2,5", 1], [3, "1.125,0", 0.5])
    dataset = cj.data.read(saved(content), decimal=mark)
    assert dataset.features.tolist() == [[1.125, 1.125], [1000.5, 2.5], [3, 1125]]
    assert dataset.labels.tolist() == [2.375, 1, 0.5]


def test_the_numbers_of_excel_prove_no_decimal_mark(saved):
    with pytest.raises(ValueError, match=r"row 3, column 1 \('a'\) holds '1,234', whose mark"):
        cj.data.read(saved(workbook(["a", "y"], [1.5, 0], ["1,234", 1])))


def test_parquet_applies_the_decimal_mark_to_text_alone(saved):
    frame = pd.DataFrame({"a": [1.125], "b": [decimal.Decimal("2.123")], "c": ["1.234,5"], "y": [1]})
    dataset = cj.data.read(saved(written(frame, "to_parquet")), decimal=",")
    assert dataset.features.tolist() == [[1.125, 2.123, 1234.5]]
    assert "'c' is stored as text" in dataset.notes[0]


def test_durations_are_seconds_in_whatever_unit_they_are_stored(saved):
    stays = pd.to_timedelta([90, None, 86_400], unit="s")
    frames = [pd.DataFrame({"stay": stays.as_unit(unit), "y": [1, 2, 3]}) for unit in ("ns", "us", "ms", "s")]
    files = [saved(written(frame, "to_parquet"), str(k)) for k, frame in enumerate(frames)]
    dataset = read_files(files, ReadOptions(missing="drop")).dataset
    assert (
        dataset.features.ravel().tolist() == [90, 86_400] * 4 and "Read 'stay' as numbers in seconds." in dataset.notes
    )
    assert cj.data.read(files[0], like=dataset).features.ravel().tolist() == [90, 86_400]
    days = saved("stay,y\n1,1\n2,2\n")
    with pytest.raises(ValueError, match="'stay' is a duration, but elsewhere the column has plain numbers"):
        read_files([days, files[0]], ReadOptions(missing="drop"))
    with pytest.raises(ValueError, match="is a duration"):
        cj.data.read(files[0], like=cj.data.read(days))


def test_a_categorical_of_integers_holds_categories(saved):
    frame = pd.DataFrame({"ward": pd.Categorical([3, 12, None, 3]), "x": [1, 2, 3, 4], "y": 1})
    dataset = cj.data.read(saved(written(frame, "to_parquet")), missing="drop")
    assert (dataset.columns, dataset.features[:, 1].tolist()) == (("ward=12", "ward=3", "x"), [1, 0, 1])


def test_a_formula_without_a_stored_value_is_named_unless_its_column_is_dropped(saved):
    content = workbook(["a", "b", "y"], [1, "=A2*2", 0], [2, "=A3*2", 1])
    with pytest.raises(ValueError, match=r"row 2, column 2 \('b'\) holds the formula '=A2\*2' with no stored value"):
        cj.data.read(saved(content), missing="mean")
    assert cj.data.read(saved(content), drop="b").features.tolist() == [[1], [2]]
    number, nothing = (b"A2*2</f><v>", b"A2*2</f><v>2"), (b'<c r="B3">', b'<c r="B3" t="str">')
    dataset = cj.data.read(saved(with_saved_values(content, number, nothing)), missing="drop")
    assert dataset.features.tolist() == [[1, 2]]


@pytest.mark.parametrize("content", in_every_format(code=["80331", "01067"] * 2, y=[1, 2, 3, 4]), ids=type)
def test_digits_with_a_leading_zero_are_categories_also_in_a_file_without_one(saved, content):
    dataset = cj.data.read(saved(content))
    assert dataset.columns == ("code=01067", "code=80331")
    for other in in_every_format(code=[80331], y=[1]):
        assert cj.data.read(saved(other, "other"), like=dataset).features.tolist() == [[0, 1]]


def test_a_leading_zero_counts_in_the_last_of_many_rows(saved):
    dataset = cj.data.read(saved("code,x,y\n" + "80331,0.5,1\n" * 3000 + "01067,07.5,02\n"))
    assert dataset.columns == ("code=01067", "code=80331", "x") and dataset.labels[-1] == 2


def test_whole_numbers_with_the_name_of_a_code_get_a_warning(saved):
    (note,) = cj.data.read(saved(in_every_format(postcode=[1067, 80331], y=[1, 2])[2])).notes
    assert note.startswith("Warning: 'postcode' looks like a code") and "categorical='postcode'" in note


def test_true_and_false_are_the_same_classes_in_every_format(saved):
    text, _, parquet = in_every_format(x=[1, 2], y=[True, False])
    assert cj.data.read(saved(parquet, "other"), like=cj.data.read(saved(text))).labels.tolist() == [1, 0]


def test_a_stored_fraction_is_not_taken_for_a_percentage(saved):
    as_text = cj.data.read(saved("rate,y\n12%,1\n15%,2\n", "text"))
    with pytest.raises(ValueError, match=r"row 3, column 1 \('rate'\) holds the number 0.15, .* stores 12% as 0.12"):
        cj.data.read(saved(workbook(["rate", "y"], ["12%", 1], [0.15, 2])))
    with pytest.raises(ValueError, match="holds the number 0.12"):
        cj.data.read(saved(workbook(["rate", "y"], [0.12, 1], [0.15, 2])), like=as_text)
    assert cj.data.read(saved(workbook(["rate", "y"], ["12%", 1], [15, 2], [0, 3]))).features.tolist() == [
        [12],
        [15],
        [0],
    ]


def test_repeated_digits_that_are_stored_as_text_are_categories(saved):
    contents = in_every_format(code=["7", "12"] * 2, y=[1, 2, 3, 4])
    assert [cj.data.read(saved(one)).columns for one in contents] == [("code",), *[("code=12", "code=7")] * 2]


@pytest.mark.parametrize("content", in_every_format(ward=[3, 12, 3], x=[1, 2, 3], y=[5, 7, 5]), ids=type)
def test_categorical_makes_categories_and_classes_of_numbers(saved, content):
    dataset = cj.data.read(saved(content), categorical=["Ward", 2])
    assert (dataset.columns, dataset.classes) == (("ward=12", "ward=3", "x"), ("5", "7"))
    with pytest.raises(ValueError, match="categorical 'wart' is not a column"):
        cj.data.read(saved(content), categorical="wart")


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%Y-%m-%dT%H:%M:%SZ", "%d-%b-%y", "%B %d, %Y", "%Y-%m", "%b %Y"]
)
def test_dates_are_left_out_however_often_they_repeat(saved, form):
    days = [datetime.datetime(2024, month, 13) for month in (3, 4)] * 6
    for content in in_every_format(day=[f"{day:{form}}" for day in days], x=range(12), y=1)[::2]:
        dataset = cj.data.read(saved(content))
        assert dataset.columns == ("x",) and "Left out 'day', which holds dates" in dataset.notes[0]
        assert len(cj.data.read(saved(content), categorical="day").columns) == 3


@pytest.mark.parametrize(
    "date",
    ["13.04.24", "04.13.24", "3.4.2024", "4/3/24", "2024M03", "3. März 2024", "Sept. 3rd, 2024", "03OCT2024"]
    + ["2024-Mar-13", "Wed Mar 13 09:30:00 2024", "Donnerstag, 14. März 2024"],
)
def test_short_and_spelled_dates_are_left_out(saved, date):
    assert cj.data.read(saved("day;x;y\n" + f"{date};1;2\n{date};3;4\n")).columns == ("x",)


@pytest.mark.parametrize("form", ["Market {}", "decile{}", "Junior-{}", "Octane {}", "1.2.{}", "20-35-{}", "0/0/{}"])
def test_names_and_codes_that_resemble_dates_stay_categories(saved, form):
    names = [form.format(number) for number in (10, 11)]
    dataset = cj.data.read(saved("kind,y\n" + "".join(f"{name},1\n" for name in names * 6)))
    assert dataset.columns == tuple(f"kind={name}" for name in names)


def test_typed_dates_are_left_out_and_ranges_are_not(saved):
    for content in in_every_format(day=[datetime.date(2024, 3, 1)] * 2, age=["10-19", "20-29"], y=1):
        assert cj.data.read(saved(content)).columns == ("age=10-19", "age=20-29")


def test_spaces_and_unicode_form_make_no_category_and_each_other_case_is_named(saved):
    towns = ["New\u00a0York", "New York", "New  York\u200b", "Köln", "Ko\u0308ln", "köln", "\uff22onn", "Bonn", "BONN"]
    dataset = cj.data.read(saved("town,y\n" + "".join(f"{town},{town.lower()}\n" for town in towns * 2)))
    assert dataset.columns == ("town=BONN", "town=Bonn", "town=Köln", "town=New York", "town=köln")
    assert dataset.classes == ("bonn", "köln", "new york")
    assert "'BONN' and 'Bonn'; 'Köln' and 'köln' count as two categories in 'town'." in dataset.notes
    other = cj.data.read(saved("town,y\nNew\u202fYork,new\u00a0 york\n", "other"), like=dataset)
    assert (other.features.tolist(), other.labels.tolist()) == ([[0, 0, 0, 1, 0]], [2])


@pytest.mark.parametrize(
    "content", in_every_format(region=["NA", "EU", "none", "NA"], x=[1.5, -999, 2, 3], y=[1, 2, 3, 4]), ids=type
)
def test_na_values_replace_the_list_and_carry_over_to_another_file(saved, content):
    with pytest.raises(ValueError, match=r"If 'NA' is a value, .* na_values="):
        cj.data.read(saved(content))
    assert cj.data.read(saved(content), na_values=[]).columns == ("region=EU", "region=NA", "region=none", "x")
    dataset = cj.data.read(saved(content), na_values=["none", -999], missing="drop")
    assert (dataset.columns, dataset.labels.tolist()) == (("region=NA", "x"), [1, 4])
    assert cj.data.read(saved(content), like=dataset, missing="drop").labels.tolist() == [1, 4]


NOMINAL = """% A comment.
@RELATION pets
@attribute 'coat type' {short, 'very, long', NA}
@attribute legs {2,4}
@ATTRIBUTE kg REAL
@attribute kind {0,1}
@data
short, 4, 4.5, 0
% Another.
'very, long', 2, ?, 1
NA, 4, 1e1, 1
"""


def test_arff_is_read_as_by_scipy(saved):
    rows, _ = arff.loadarff(io.StringIO(NOMINAL.replace("'very, long'", "long").replace(", ", ",")))
    dataset = cj.data.read(saved(NOMINAL), missing="mean")
    assert dataset.columns == ("coat type=NA", "coat type=short", "coat type=very, long", "legs=2", "legs=4", "kg")
    np.testing.assert_array_equal(dataset.features[:, -1], np.nan_to_num(rows["kg"], nan=7.25))
    assert dataset.features[:, 3].tolist() == (rows["legs"] == b"2").tolist()
    assert [dataset.classes[label].encode() for label in dataset.labels] == rows["kind"].tolist()


def test_a_nominal_column_of_zeros_and_ones_may_hold_the_events(saved):
    options = ReadOptions("kg", missing="drop", roles={"event": "kind"})
    assert read_files([saved(NOMINAL)], options).roles["event"].tolist() == [0, 1]


def test_sparse_arff_leaves_out_zeros_and_first_levels(saved):
    header = "@relation r\n@attribute a numeric\n@attribute on date 'dd MM'\n@attribute y {no,'it\\'s 5%'}\n@data\n"
    dataset = cj.data.read(saved(header + "{0 2.5, 1 '01 02'}\n{1 '01 02', 2 'it\\'s 5%'} % end\n{}\n"))
    assert dataset.features.tolist() == [[2.5], [0], [0]]
    assert [dataset.classes[label] for label in dataset.labels] == ["no", "it's 5%", "no"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("short, 4", "shrot, 4", "row 8, column 1 .*'shrot', which its @attribute does not list"),
        ("4.5", "heavy", "row 8, column 3 .*'heavy', not a finite number"),
        ("1e1, 1\n", "1e", "row 11 has 3 cells, but the header declares 4"),
        ("1e1, 1", "1e1, 1, {5}", "row 11 ends with a weight"),
        ("NA, 4, 1e1, 1", "{7 1}", "row 11 is sparse"),
        ("REAL", "relational", "row 5 declares the type 'relational'"),
        ("@data", "", "row 8 holds .*where ARFF has"),
    ],
)
def test_unusable_arff_says_where(saved, old, new, message):
    with pytest.raises(ValueError, match=message):
        cj.data.read(saved(NOMINAL.replace(old, new)), missing="drop")
