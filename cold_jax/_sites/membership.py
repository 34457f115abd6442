"""Keep the links that have been given up, and tell from them which sites take part and whether they may go on."""

from collections.abc import Mapping
from typing import NamedTuple

import networkx as nx

from cold_jax._sites.study import Study

# A site gives only these causes to the others, since the text of an error may quote its data.
CAUSES = {
    "silence": "did not answer {reporter} for {patience:g} s",
    "interrupt": "was interrupted",
    "withdrawal": "has withdrawn, for a reason that only its owner is shown",
    "error": "stopped with an error that only its owner is shown",
}


class LostLink(NamedTuple):
    """A link that has been given up. Of its two ends, `site` is at fault and `reporter` is the other."""

    site: str
    reporter: str


class SiteLost(ConnectionError):
    """The sites cannot go on."""


class Membership:
    """One site's view of the study's network, from which links only ever disappear."""

    def __init__(self, study: Study, name: str) -> None:
        self._study = study
        self._name = name
        self.causes: dict[LostLink, str] = {}

    def give_up(self, causes: Mapping[LostLink, str]) -> None:
        """Add these lost links. A link keeps the first cause that was given for it."""
        new = {link: cause for link, cause in causes.items() if link not in self.causes}
        self.causes = self.causes | new  # The dictionary is replaced, since another thread may be reading it.

    def has_given_up(self, neighbour: str) -> bool:
        return LostLink(neighbour, self._name) in self.causes or LostLink(self._name, neighbour) in self.causes

    def network(self) -> nx.Graph:
        """Return the part of the network that this site can still reach."""
        graph = self._study.links.copy()
        graph.remove_edges_from(list(self.causes))
        reached = nx.node_connected_component(graph, self._name)
        graph.remove_nodes_from(set(graph) - reached)
        return graph

    @property
    def may_go_on(self) -> bool:
        """Only one part of a network can hold more than half of the sites, so no study ends with two models."""
        if self._study.on_lost_site == "stop":
            return not self.causes
        return 2 * len(self.network()) > len(self._study.keys)

    @property
    def lost_sites(self) -> list[str]:
        """Return the sites that have been given up, and in a study that continues also those that they cut off."""
        if self._study.on_lost_site == "continue":
            reached = self.network()
            return [site for site in self._study.keys if site not in reached]
        named = {link.site for link in self.causes}
        return [site for site in self._study.keys if site in named and site != self._name]

    def why_it_ends(self, reasons: Mapping[str, str]) -> SiteLost:
        """Return the error of sites that may not go on. `reasons` say why each of this site's own links is down."""
        sentences: dict[str, str] = {}
        for (site, reporter), cause in self.causes.items():
            text = CAUSES[cause].format(reporter=reporter, patience=self._study.patience)
            if cause == "silence" and reporter == self._name:
                text += f": {reasons[site]}"
            sentences.setdefault(site, f"Lost the site {site}, which {text}.")
        message = " ".join(sentences.values())
        if self._study.on_lost_site == "stop":
            return SiteLost(message)
        cut_off = [site for site in self.lost_sites if site not in sentences]
        if cut_off:
            message += f" That cuts this site off from {', '.join(cut_off)}."
        left = len(self.network())
        if left == 1:
            return SiteLost(f"{message} No other site is left.")
        total = len(self._study.keys)
        return SiteLost(f"{message} Only {left} of the {total} sites are left, and more than half must be.")
