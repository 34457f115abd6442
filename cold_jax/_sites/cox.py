"""Settle what one site's rows cannot tell about a Cox model: how events are coded, and what the weights mean."""

from collections.abc import Collection

import jax
import numpy as np

from cold_jax._problem.cox import CoxLoss
from cold_jax._problem.problem import Problem
from cold_jax._sites.collectives import Collectives
from cold_jax._utils.module import with_fields


def is_all_censored(sites: Collectives, codes: Collection[float]) -> bool:
    """Tell whether this site's only code, 1, means a censored time. That is so if another site has a 2."""
    has_zero, has_two = sites.maximum([0 in codes, 2 in codes])
    if has_zero and has_two:
        raise ValueError("Some sites code censored times and events as 0 and 1, and others as 1 and 2; use one way.")
    if has_zero or set(codes) != {1}:
        return False
    lost = [name for name in sites.session.study.keys if name not in sites.sites]
    if lost and not has_two:
        raise ValueError(
            f"Every time at this site has the code 1, and without {', '.join(lost)} no site shows whether that means "
            "censored, as beside a 2, or an event, as beside a 0. Start all sites again, or if every time at every "
            "site is an event, code them all as 2."
        )
    return bool(has_two)


def count_sites_with_events(sites: Collectives, has_event: bool) -> int:
    """Count the sites that have an event, and warn if too few do to hide each other's sums."""
    sites_with_events = int(sites.sum(np.int32(has_event)))
    sites.exposure.of_events(sites_with_events, len(sites.sites))
    return sites_with_events


def as_one_stratum(problem: Problem, loss: CoxLoss, sites: Collectives) -> Problem:
    """Return a site's Cox problem as it would be among the pooled rows."""
    if loss.ties == "efron":
        _check_same_kind_of_weights(problem, loss, sites)
    has_event = not is_all_censored(sites, loss.event_codes)
    count_sites_with_events(sites, has_event)  # Only its warning is needed here.
    if has_event:
        return problem
    features, risk_sets = problem.data.samples
    no_events = jax.device_put(np.zeros(risk_sets.event.shape, problem.dtype))
    samples = (features, risk_sets._replace(event=no_events))
    return with_fields(problem, data=problem.data._replace(samples=samples))


def _check_same_kind_of_weights(problem: Problem, loss: CoxLoss, sites: Collectives) -> None:
    weights = problem.data.sample_weight
    weights_are = loss.weights_are
    if weights_are is None and weights is not None and (np.asarray(weights) % 1).any():
        weights_are = "sampling"
    has_counts, has_sampling_weights = sites.maximum([weights_are == "counts", weights_are == "sampling"])
    if has_counts and has_sampling_weights:
        raise ValueError(
            "Efron's rule takes some sites' weights as counts, and others' as sampling weights. Give the same "
            "weights_are= to cj.objectives.cox at every site."
        )
