"""Learn from digests whether all sites have the same columns, so that no name leaves a site unless all have it."""

from cold_jax._cli.own_file import OwnColumn, OwnFile
from cold_jax._sites.agreement import OtherNames, check_same, digest
from cold_jax._sites.collectives import Collectives
from cold_jax._utils.formatting import format_names
from cold_jax.data._text import caseless, is_date, is_number, split_unit

_ADVICE = "rename it, or drop it in the study."


def check_same_columns(own: OwnFile, sites: Collectives) -> None:
    """Raise at every site unless all files have one format and, in any order, the same columns."""
    names = [column.schema.name for column in own.columns]
    try:
        check_same(sites, {"the format of the file": own.format}, sorted(caseless(name) for name in names))
    except OtherNames:
        # A single cell could be guessed from its digest, so what may be a row of data sends none.
        digests = None if _may_be_a_row(own) else [digest(caseless(name)) for name in names]
        digests_by_site = sites.gather(digests, ([int], type(None)))
        raise ValueError(_mismatch(sites.session.name, names, digests_by_site)) from None


def _may_be_a_row(own: OwnFile) -> bool:
    """A row that was taken for the header has at least a target, which is a number or a class that recurs."""
    return own.has_header and any(_is_named_like_a_cell(column) for column in own.columns)


def _is_named_like_a_cell(column: OwnColumn) -> bool:
    name = column.schema.name
    if not name:
        return False
    without_unit = split_unit(name)[0]
    is_value = is_number(without_unit) or is_date(name) or name in column.cells.missing
    return is_value or name in column.cells.counts()


def _mismatch(site: str, names: list[str], digests_by_site: dict[str, list[int] | None]) -> str:
    """Say how the columns differ, from this site's own names alone."""
    listed = f"The columns of {site} are {format_names(names, len(names))}."
    ours = digests_by_site[site]
    if ours is None:
        return f"{site} has other columns than another site, and its header looks like a row of data. {listed}"
    for other, theirs in digests_by_site.items():
        if theirs is None:
            return f"The header of {other} looks like a row of data, so its file may lack one. {listed}"
        for name, own in zip(names, ours, strict=True):
            if ours.count(own) > theirs.count(own):
                return f"{site} has the column {name!r}, which {other} lacks; {_ADVICE}"
    # Every site has all of this one's columns, so some site has more.
    other = next(other for other, theirs in digests_by_site.items() if len(theirs or ()) > len(ours))
    return f"{other} has a column that {site} lacks. Its owner is told which, and can {_ADVICE} {listed}"
