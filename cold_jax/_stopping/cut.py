"""Whether a faulty network has stayed cut. The observer sees every link."""

import jax
import numpy as np

from cold_jax._exchange.links import Links
from cold_jax._exchange.medium import Medium
from cold_jax.networks import Network
from cold_jax.networks._internal import cut_off, node_names

_LEAST_ROUNDS = 100


def cut(network: Network, medium: Medium, links: Links, has_failed: bool) -> str | None:
    """Who is cut off, and since when. Of a run that `has_failed` anyway, half its length is long enough to say so."""
    weather, stuck, patience = jax.device_get((links.weather, links.stuck, medium.patience))
    span = min(int(patience), max(_LEAST_ROUNDS, weather.round // 2)) if has_failed else int(patience)
    alive = (weather.worked >= weather.round - span) | (weather.round < span)
    if parted := cut_off(network, alive):
        return f"For {span:,} rounds or more, {parted}"
    if not stuck:
        return None
    arc = int(np.argmin(np.where(medium.schedule.any(axis=0), weather.worked, weather.round)))
    u, v = (node_names(network)[int(ends[arc])] for ends in (medium.hearers, medium.senders))
    return f"An agreement waited {patience:,} rounds for links that stayed down, such as ({u!r}, {v!r})"
