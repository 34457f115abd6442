"""Tell an owner when a run cannot hide their site's own figures, before it sends any."""

from cold_jax._sites.session import logger

FEWEST_TO_MASK = 3  # With fewer sites, each can subtract its own share from a total.


class Exposure:
    """The reasons why a site's figures have not all been masked. Each is logged once."""

    def __init__(self) -> None:
        self.notices: list[str] = []

    def of_sites(self, count: int) -> None:
        if count < FEWEST_TO_MASK:
            self._announce("Two sites cannot hide their sums from each other, since each knows the total and its own.")

    def of_events(self, sites_with_events: int, sites: int) -> None:
        if 0 < sites_with_events < FEWEST_TO_MASK <= sites:
            self._announce("Fewer than three sites have an event, and the others add nothing to a Cox model's sums.")

    def of_method(self, name: str) -> None:
        self._announce(f"{name} may show this site's iterates and gradients to its neighbours, as TreeNewton does not.")

    def _announce(self, reason: str) -> None:
        notice = f"This run is not masked. {reason}"
        if notice not in self.notices:
            self.notices.append(notice)
            logger.warning(notice)
