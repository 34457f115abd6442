"""Make sure that all sites mean the same call and the same columns, before anything from their data is sent."""

from collections.abc import Mapping, Sequence

from cold_jax._sites import messages
from cold_jax._sites.collectives import Collectives, digest_of_bytes
from cold_jax._sites.study import differences
from cold_jax._utils.formatting import format_names


class OtherNames(ValueError):
    """The sites' columns do not have the same names."""


def digest(value: object) -> int:
    """Return 56 bits that stand for a value of JSON."""
    return digest_of_bytes(messages.to_json(value))


def check_same(sites: Collectives, terms: Mapping[str, object], names: Sequence[str] | None = None) -> None:
    """Raise at every site unless all have the same `terms`, and all that give `names` the same ones.

    Terms are no secret, and travel if they differ. Names never do, since a file that lacks its header has a row in
    their place. Such a row might be guessed from its whole digest, so one byte of that is compared first.
    """
    names_digest = None if names is None else digest(names)
    names_byte = None if names_digest is None else names_digest % 256
    same_terms, same_byte = sites.are_same(digest(terms), names_byte)
    if not same_terms:
        terms_by_site = sites.gather(terms, dict)
        ours = terms_by_site[sites.session.name]
        for name, theirs in terms_by_site.items():
            if found := differences(ours, theirs):
                raise ValueError(f"{name} does not solve the same problem: {found}.")
    if same_byte is None:  # No site has names.
        return
    if same_byte:
        (same_names,) = sites.are_same(names_digest)
        if same_names:
            return
    own = "Here they have no names" if names is None else f"Here they are {format_names(names, len(names))}"
    raise OtherNames(f"The sites' columns differ in their names or in their order. {own}.")
