"""What methods choose their parameters from, measured when first asked for."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax import _noise
from cold_jax._defaults import curvature
from cold_jax._devices.placement import Placement
from cold_jax._driver.parameter_choice import BackOff, ParameterChoice
from cold_jax._exchange.nodes import agreement_bits
from cold_jax._module import Scalar, is_traced, with_fields
from cold_jax._problem import oracle
from cold_jax._problem.flat import flatten
from cold_jax.compressors import Compressor
from cold_jax.methods._internal import Method, caveat, unset_parameters
from cold_jax.networks import Network
from cold_jax.networks._internal import largest_row_norm

_FLATTENED = 1e4  # beyond what all earlier back-offs together explain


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
    """The `Facts` for one attempt: the first, or one that goes on from `point` after the choice `failed`."""

    def __init__(
        self, placement: Placement, network: Network, point: Any = None, failed: ParameterChoice | None = None
    ) -> None:
        self._placement, self._network, self._problem, self._failed = placement, network, placement.problem, failed
        self._point = flatten(self._problem.params) if point is None else point
        self.dimension, self.size = self._problem.dimension, network.size
        self.strong_convexity = _plain(self._problem.strong_convexity)

    @functools.cached_property
    def _estimate(self) -> Scalar:
        placement = self._placement
        return _plain(curvature.largest_curvature(placement.mesh, placement.simulation(None), None, self._point)[1])

    @functools.cached_property
    def smoothness(self) -> Scalar:
        stated = _plain(self._problem.smoothness)
        # One minibatch can be much steeper than the one that was measured.
        margin = 1 if oracle.minibatch(self._problem) is None else 2
        found = margin * (self._estimate if stated is None or margin > 1 else stated)
        failed = self._failed
        # Steps that suited a far steeper start were too timid, not too bold.
        if failed is None or found < failed.smoothness / _FLATTENED:
            return found
        # Smaller gradient steps damp compression noise less, so a method that can mix more gently does that first.
        return max(found, failed.smoothness * (3 if not failed.boldness or failed.attempt % 3 == 0 else 1))

    @functools.cached_property
    def boldness(self) -> float:
        if self._failed is None:
            return 1.0
        change = self._estimate / self._failed.smoothness if "_estimate" in vars(self) else 1
        return self._failed.boldness / (3 if 1 / _FLATTENED <= change <= 2 else 1)

    @property
    def spectral_gap(self) -> Scalar:
        return _plain(self._network.spectral_gap)

    @property
    def spectral_top(self) -> Scalar:
        return 1.0 if self.size == 1 else 1 - _plain(self._network.lambda_min)

    @property
    def load(self) -> Scalar:
        return 1.0 if self.size == 1 else _plain(largest_row_norm(self._network))

    def error(self, compressor: Compressor) -> Scalar:
        return _plain(_measured_error(compressor, self.dimension, self._problem.dtype))

    def choose(self, method: Method) -> ParameterChoice:
        """`method` with its missing parameters chosen, and what that cost."""
        missing = unset_parameters(method)
        chosen = method.defaults(self) if missing else {}
        if lacking := [name for name in missing if chosen.get(name) is None]:
            raise ValueError(f"{type(method).__name__} has no default for {', '.join(lacking)}; give a value.")
        measured = "_estimate" in vars(self)
        return ParameterChoice(
            with_fields(method, **{name: _as_field(chosen[name]) for name in missing}),
            bits=agreement_bits(1, self._problem.dtype) if measured else 0,
            gradients=curvature.EVALUATIONS if measured else 0,
            attempt=1 if self._failed is None else self._failed.attempt + 1,
            smoothness=vars(self).get("smoothness", 0.0),
            boldness=vars(self).get("boldness", 0.0),
        )


def back_off_for(method: Method, placement: Placement, network: Network) -> BackOff | None:
    """None if the user gave every parameter, or if no choice of them can help."""
    if not unset_parameters(method) or caveat(method, placement.problem.dimension) is not None:
        return None
    return lambda failed, point: Measurements(placement, network, point, failed).choose(method)


def _as_field(value: Any) -> Any:
    return float(value) if isinstance(value, np.floating) else value
