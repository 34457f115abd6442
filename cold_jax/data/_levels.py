"""Decide which texts of a categorical column are one level, and whether the levels of several files belong together.

Files that one process reads, and those of real sites, go by these same rules.
"""

import collections
import dataclasses
import decimal
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

from cold_jax._utils.formatting import format_names
from cold_jax.data._dataset import ColumnSchema
from cold_jax.data._text import caseless, is_number, normal_form

Counts = collections.Counter[str]
BOOLEANS = ("False", "True")
# A comma before three digits may separate thousands, and 1E5 without a sign may be a code.
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*|,\d\d?|,\d{4,})?|\.\d+)([eE][-+]\d{1,3})?", re.ASCII)
_WHOLE_AS_FLOAT = re.compile(r"-?\d+\.0")


def _spelling(text: str) -> str:
    """Return a text without what no writer means by it: odd spaces, its Unicode form and the ".0" of a float."""
    form = normal_form(text)
    return form.removesuffix(".0") if _WHOLE_AS_FLOAT.fullmatch(form) else form


def _value(text: str) -> decimal.Decimal | str:
    """Return the number that a text spells, with 1 for True and 0 for False, or else the text."""
    form = normal_form(text)
    if form.capitalize() in BOOLEANS:
        return decimal.Decimal(BOOLEANS.index(form.capitalize()))
    return decimal.Decimal(form.replace(",", ".")) if _NUMBER.fullmatch(form) else form


def _spelt_twice(texts: Iterable[str]) -> set[decimal.Decimal | str]:
    """Return the values of texts such as 1.1 and 1.10. A file that has both means two codes by them."""
    spellings = collections.Counter(map(_value, set(map(_spelling, texts))))
    return {value for value, count in spellings.items() if count > 1}


def are_flags(texts: Collection[str]) -> bool:
    """Tell whether the texts are True and False, of which some may be written as 1 and 0."""
    return all(_value(text) in (0, 1) for text in texts) and any(map(str.isalpha, texts))


def merged(each: Sequence[Counts]) -> Counts:
    """Add up the counts of each file's texts. Those with one value count as one, under their plainest spelling."""
    codes = set[decimal.Decimal | str]().union(*map(_spelt_twice, each))
    texts = sum(each, Counts())
    names: dict[decimal.Decimal | str, str] = {}
    counts = Counts()
    for text in sorted(texts, key=lambda text: (_spelling(text) != text, not text.isalpha(), text)):
        value = _value(text)
        name = names.setdefault(_spelling(text) if value in codes else value, text)
        counts[name] += texts[text]
    return counts


def with_levels(schema: ColumnSchema, levels: Collection[str], is_target: bool) -> ColumnSchema:
    """Return the schema of a categorical column, given its merged levels."""
    if are_flags(levels) and not is_target:
        return dataclasses.replace(schema, categories=BOOLEANS, boolean=True)
    if are_flags(levels) and not all(map(str.isalpha, levels)):
        return dataclasses.replace(schema, categories=BOOLEANS)
    return dataclasses.replace(schema, categories=tuple(sorted(levels)))


def finder(categories: Sequence[str]) -> Callable[[str], int | None]:
    """Return a function that gives a text's position in `categories`, or None if it is none of them."""
    codes = _spelt_twice(categories)
    # The exact text comes first, since a model of an earlier release may hold two that have one spelling.
    by_text = {name: position for position, name in enumerate(categories)}
    by_spelling = {_spelling(name): position for name, position in by_text.items()}
    by_value = {_value(name): position for name, position in by_text.items() if _value(name) not in codes}

    def find(text: str) -> int | None:
        return by_text[text] if text in by_text else by_spelling.get(_spelling(text), by_value.get(_value(text)))

    return find


def case_twins(names: Iterable[str]) -> list[tuple[str, str]]:
    """Return the pairs of names that differ only in letter case."""
    first: dict[str, str] = {}
    return [(twin, name) for name in names if (twin := first.setdefault(caseless(name), name)) != name]


def case_notes(schema: ColumnSchema, title: str) -> list[str]:
    """Name the categories that differ only in letter case, which may or may not be meant."""
    twins = case_twins(schema.categories or ())
    pairs = [f"{first!r} and {second!r}" for first, second in twins[:10]] + (["…"] if twins[10:] else [])
    return [f"{'; '.join(pairs)} count as two categories in {title}."] if twins else []


def check_coded_alike(title: str, levels: Mapping[str, Collection[str]], is_target: bool) -> None:
    """Refuse a column that two files seem to code in different ways. `levels` has those of each file, by its name."""
    differ = _name_classes_differently if is_target else _share_no_level
    for (first, ours), (second, theirs) in itertools.combinations(levels.items(), 2):
        if differ(ours, theirs):
            found = f"{format_names(sorted(ours), 5)} in {first}, but {format_names(sorted(theirs), 5)} in {second}"
            raise ValueError(
                f"{title} holds {found}. Spell each {'class' if is_target else 'category'} in one way, or if all of "
                "these differ in meaning, name the column in categorical=."
            )


def _share_no_level(ours: Collection[str], theirs: Collection[str]) -> bool:
    return min(len(ours), len(theirs)) > 1 and set(map(_value, ours)).isdisjoint(map(_value, theirs))


def _name_classes_differently(ours: Collection[str], theirs: Collection[str]) -> bool:
    """Files may hold different classes, so this asks for more: no and No, N and Y beside no and yes, or 0 and 1."""
    our_values = set(map(_value, ours))
    only_theirs = {caseless(name) for name in theirs if _value(name) not in our_values}
    if not only_theirs.isdisjoint(map(caseless, ours)):
        return True
    our_initials, their_initials = (sorted(caseless(name)[:1] for name in names) for names in (ours, theirs))
    are_initials = any(all(len(name) == 1 and name.isalpha() for name in names) for names in (ours, theirs))
    one_has_numbers = all(map(is_number, ours)) != all(map(is_number, theirs))
    return _share_no_level(ours, theirs) and (one_has_numbers or (are_initials and our_initials == their_initials))
