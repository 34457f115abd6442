"""What methods choose their parameters from, measured when first asked for."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax import _noise
from cold_jax._defaults.conference import Conference
from cold_jax._defaults.metric_choice import MetricChoice, for_leaves
from cold_jax._devices.placement import Placement
from cold_jax._driver.parameter_choice import ParameterChoice
from cold_jax._exchange.bill import Bill
from cold_jax._exchange.nodes import agreement_bits
from cold_jax._module import Scalar, is_traced, with_fields
from cold_jax._problem import oracle
from cold_jax._problem.flat import flatten
from cold_jax._problem.groups import is_dealt
from cold_jax._problem.metric import Metric
from cold_jax.compressors import Compressor
from cold_jax.methods._internal import Method, in_metric, round_bits, takes_metric, unset_parameters
from cold_jax.networks import Network
from cold_jax.networks._internal import largest_row_norm, swirl_and_overlap

_FEWEST_ROUNDS = 100  # that a run takes, so that a metric which costs no more need not wait for them


def _plain(value: Any) -> Scalar:
    return value if value is None or is_traced(value) else float(value)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _measured_error(compressor: Compressor, d: int, dtype: Any) -> jax.Array:
    """In a closed loop, where innovations are mostly a node's and its neighbours' last errors.

    That loop decides stability, and it shapes the input: it flattens top-k's, for one. Any node can compute this.
    """
    key, rows = jax.random.key(0), max(4, min(256, 2**13 // d))
    keys = jax.vmap(_noise.derive, (None, 0))(key, jnp.arange(rows))
    fresh = jax.vmap(lambda key: _noise.uniform(key, d, dtype) - 0.5)(keys)

    def round_trip(x: jax.Array, number: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = x * jax.lax.rsqrt(jnp.mean(x**2))
        error = x - jax.vmap(compressor)(jax.vmap(_noise.derive, (0, None))(keys, number), x)
        return error - 0.3 * jnp.roll(error, 1, 0) + 0.03 * jnp.roll(fresh, number, 0), jnp.mean(error**2)

    return jnp.mean(jax.lax.scan(round_trip, fresh, jnp.arange(20))[1][10:])


class Measurements:
    """The `Facts` for an attempt that starts from `point`, in the coordinates of `metric`.

    After the choice `failed` they are more careful, by as much as the `curvature` that caused it if that is known.
    """

    def __init__(
        self,
        conference: Conference,
        network: Network,
        metric: Metric,
        point: Any,
        failed: ParameterChoice | None = None,
        curvature: float = 0.0,
        boldness: float = 1.0,
    ) -> None:
        self._conference, self._network, self._problem = conference, network, conference.problem
        self._metric, self._point, self._failed = metric, point, failed
        self._cause, self._first_boldness = curvature, boldness
        self.dimension, self.size = self._problem.dimension, network.size
        in_own_units = type(metric) is Metric  # which alone the user's stated bounds are in
        self._stated = _plain(self._problem.smoothness) if in_own_units else None
        self.strong_convexity = _plain(self._problem.strong_convexity) if in_own_units else None

    @functools.cached_property
    def _estimate(self) -> Scalar:
        return self._conference.largest_curvature(self._metric, self._conference.everyone_at(self._metric, self._point))

    @functools.cached_property
    def smoothness(self) -> Scalar:
        # One minibatch can be much steeper than the one that was measured.
        margin = 1 if oracle.minibatch(self._problem) is None else 2
        found = margin * (self._estimate if self._stated is None or margin > 1 else self._stated)
        failed = self._failed
        if failed is None or self._cause:
            return max(found, self._cause) if self._cause else found
        # Smaller gradient steps damp compression noise less, so a method that can mix more gently does that first.
        return max(found, failed.smoothness * (3 if not failed.boldness or failed.back_offs % 3 == 2 else 1))

    @functools.cached_property
    def boldness(self) -> float:
        if self._failed is None:
            return self._first_boldness
        explained = self._cause or ("_estimate" in vars(self) and self._estimate > 2 * self._failed.smoothness)
        return self._failed.boldness / (1 if explained else 3)

    @property
    def spectral_gap(self) -> Scalar:
        return _plain((self._conference.placement.outlook or self._network).spectral_gap)

    @property
    def steadiness(self) -> Scalar:
        medium = self._conference.placement.medium
        return 1.0 if medium is None else _plain(medium.steadiness)

    @property
    def spectral_top(self) -> Scalar:
        return 1.0 if self.size == 1 else 1 - _plain(self._network.lambda_min)

    @property
    def load(self) -> Scalar:
        return 1.0 if self.size == 1 else _plain(largest_row_norm(self._network))

    @property
    def swirl(self) -> float:
        return swirl_and_overlap(self._network)[0]

    @property
    def overlap(self) -> float:
        return swirl_and_overlap(self._network)[1]

    def error(self, compressor: Compressor) -> Scalar:
        return _plain(_measured_error(compressor, self.dimension, self._problem.dtype))

    def choose(self, method: Method) -> ParameterChoice:
        """`method` with its missing parameters chosen, and all that the conference has cost."""
        method = in_metric(method, used=type(self._metric) is not Metric)
        missing = unset_parameters(method)
        chosen = method.defaults(self) if missing else {}
        if lacking := [name for name in missing if chosen.get(name) is None]:
            raise ValueError(f"{type(method).__name__} has no default for {', '.join(lacking)}; give a value.")
        return ParameterChoice(
            with_fields(method, **{name: _as_field(chosen[name]) for name in missing}),
            self._metric,
            self._conference.settle(),
            back_offs=0 if self._failed is None else self._failed.back_offs + 1,
            smoothness=vars(self).get("smoothness", 0.0),
            boldness=vars(self).get("boldness", 0.0),
        )


def first_choice(
    method: Method, placement: Placement, network: Network, *, with_metric: bool, conference: Conference | None = None
) -> ParameterChoice:
    """The parameters that a run starts with, and the whole cost of setting it up."""
    conference, problem = conference or Conference(placement), placement.problem
    point, metric = flatten(problem.params), Metric()
    if is_dealt(problem.data):
        conference.agree(agreement_bits(1, np.int32))  # a sample's weight follows from the number of all samples
    if with_metric:
        with np.errstate(all="ignore"):
            metric = for_leaves(conference) if method.averages else _first_metric(method, conference, point)
    elif takes_metric(method):
        method = in_metric(method, used=False, renewed=True)  # a curvature that was given is in another metric
    return Measurements(conference, network, metric, point).choose(method)


class _AtTheStart(Conference):
    """For runs that all start alike. Each pays for the curvature if it reads it, but it is computed once."""

    _found: tuple[Scalar, Bill] | None = None

    def largest_curvature(self, metric: Metric, rows: Any) -> Scalar:
        if self._found is None:
            once = Conference(self.placement)
            self._found = (once.largest_curvature(metric, rows), once.settle())
        curvature, bill = self._found
        self.gradients += bill.gradients
        for held in bill.agreements:
            self.agree(held.bits)
        return curvature


def first_choices(methods: Sequence[Method], placement: Placement, network: Network) -> list[ParameterChoice]:
    conference = _AtTheStart(placement)
    return [first_choice(method, placement, network, with_metric=False, conference=conference) for method in methods]


def _first_metric(method: Method, conference: Conference, point: np.ndarray) -> Metric:
    options = MetricChoice(conference, Metric())
    options.agree_at_the_start(point, _FEWEST_ROUNDS * round_bits(method, len(point), conference.dtype))
    return options.metric


def _as_field(value: Any) -> Any:
    return float(value) if isinstance(value, np.floating) else value
