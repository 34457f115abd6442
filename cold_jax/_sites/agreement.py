"""Make sure that all sites mean the same call and the same columns, before anything from their data is sent."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cold_jax._sites import messages
from cold_jax._sites.collectives import Collectives
from cold_jax._sites.study import differences
from cold_jax._utils.formatting import format_names

_ABSENT = np.iinfo(np.int64).min


class OtherNames(ValueError):
    """The sites' columns do not have the same names."""


def digest(value: Any) -> int:
    """Return 56 bits that stand for a value of JSON."""
    return int.from_bytes(hashlib.sha256(messages.to_json(value)).digest()[:7])


def check_same(sites: Collectives, terms: Mapping[str, Any], names: Sequence[str] | None = None) -> None:
    """Raise at every site unless all have the same `terms`, and all that give `names` the same ones.

    Terms are no secret, and travel if they differ. Names never do, since a file that lacks its header has a row in
    their place. Such a row might be guessed from its whole digest, so one byte of that is compared first.
    """
    of_names = None if names is None else digest(names)
    same_terms, same_byte = _are_same(sites, digest(terms), None if of_names is None else of_names % 256)
    if not same_terms:
        each = sites.gather(terms, dict)
        for name, theirs in each.items():
            if found := differences(each[sites.session.name], theirs):
                raise ValueError(f"{name} does not solve the same problem: {found}.")
    if same_byte is not None and not (same_byte and _are_same(sites, of_names)[0]):
        own = "Here they have no names" if names is None else f"Here they are {format_names(names, len(names))}"
        raise OtherNames(f"The sites' columns differ in their names or in their order. {own}.")


def _are_same(sites: Collectives, *digests: int | None) -> list[bool | None]:
    """Tell for each digest whether the sites that give one agree, or None if no site does."""
    own = [(_ABSENT, _ABSENT) if one is None else (one, -one) for one in digests]
    extremes = sites.maximum(np.array(own, np.int64)).tolist()
    return [None if highest == _ABSENT else highest == -negated for highest, negated in extremes]
