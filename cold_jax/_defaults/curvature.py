"""What a node can find out about its own curvature."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cold_jax import _noise
from cold_jax._defaults.at_nodes import OwnLoss, at_each_node
from cold_jax._norms import nonzero, norm, normalised

_PRODUCTS = 10
_TRIAL_STEPS = 12
_LANCZOS_STEPS = 16
_PROBES = 8  # random products, for one estimate of the norms of the Hessian's rows

OUT_OF_SIGHT = 4.0 ** (_TRIAL_STEPS - 2)  # times the curvature at its start, beyond which a descent cannot tell more
RESOLVED = 1000  # about the largest ratio of curvatures that Lanczos's steps can tell

# What each function costs, in gradients.
LARGEST_COST = 1 + _PRODUCTS + _TRIAL_STEPS
SIDEWAYS_COST = 3
EXTREMES_COST = 1 + _LANCZOS_STEPS
SWEEP_COST = _PROBES


def _first_guess(own: OwnLoss, slope: jax.Array) -> jax.Array:
    return normalised(slope) + normalised(_noise.uniform(own.key, slope.size, slope.dtype) - 0.5) / 2


@at_each_node
def largest(own: OwnLoss) -> jax.Array:
    """At the node's point, and along a short descent from it."""
    point, (slope, times) = own.u, own.linearised()

    def power_step(_: int, v: jax.Array) -> jax.Array:
        units = lax.stop_gradient(lax.rsqrt(nonzero(norm(v, 2))))
        found = times(normalised(v), units) / units
        return jnp.where(jnp.isfinite(found).all(), found, 16 * v)  # a difference left the domain: take a shorter one

    at_start = jnp.nan_to_num(norm(lax.fori_loop(0, _PRODUCTS, power_step, _first_guess(own, slope)), 2), posinf=0)

    def trial_step(_: int, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        """A private descent shows curvature that the start hides, as in Huber and Poisson losses."""
        x, slope, working, seen = carry
        ahead = x - slope / working
        slope_ahead, moved = own.gradient(ahead), norm(ahead - x, 2)
        measurable = moved > 1e3 * jnp.finfo(x.dtype).eps * norm(x, 2)
        secant = jnp.where(measurable, norm(slope_ahead - slope, 2) / nonzero(moved), 0)
        sound = secant <= 1.5 * working
        # Where the loss is nearly flat, longer and longer steps find the place where it bends.
        working = jnp.where(
            sound, jnp.where(secant < working / 16, working / 4, jnp.maximum(working, secant)), 4 * working
        )
        seen = jnp.where(sound, jnp.maximum(seen, secant), seen)
        return jnp.where(sound, ahead, x), jnp.where(sound, slope_ahead, slope), working, seen

    working = jnp.where(at_start > 0, at_start, nonzero(norm(slope, 2)) / nonzero(norm(point, 2)))
    _, _, last, seen = lax.fori_loop(0, _TRIAL_STEPS, trial_step, (point, slope, working, at_start))
    return jnp.where(last > working, jnp.maximum(seen, last / 2), seen)


@at_each_node
def sideways(own: OwnLoss, curvature: jax.Array) -> jax.Array:
    """The secant across a gradient step that is turned at random, as compression noise turns it."""
    slope = own.gradient(own.u)
    length = nonzero(norm(slope, 2) / curvature)
    aside = length * normalised(_noise.flip_signs(own.key, jnp.ones_like(slope)))
    changes = jax.vmap(lambda sign: norm(own.gradient(own.u + sign * aside) - slope, 2))(
        jnp.array([1, -1], slope.dtype)
    )
    return jnp.where(jnp.isfinite(changes).all(), changes.max() / length, jnp.inf)


@at_each_node
def tridiagonal(own: OwnLoss, units: jax.Array) -> jax.Array:
    """Lanczos's two diagonals, whose extreme eigenvalues approach from within those of the Hessian in `units`."""
    slope, times = own.linearised()
    first = normalised(_first_guess(own, units * slope))

    def lanczos_step(carry: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        v, behind = carry
        rest = units * times(v, units) - behind
        along = rest @ v
        rest -= along * v
        across = norm(rest, 2)
        # Once a subspace is exhausted the rest is round-off, so v is only repeated.
        across = jnp.where(across > jnp.finfo(v.dtype).eps ** 0.5 * abs(along), across, 0)
        ahead = jnp.where(across > 0, normalised(rest), first)
        return (ahead, across * v), jnp.stack([along, across])

    return lax.scan(lanczos_step, (first, jnp.zeros_like(first)), length=_LANCZOS_STEPS)[1]


@at_each_node
def by_parameter(own: OwnLoss, sweeps: jax.Array) -> jax.Array:
    """A curvature for each parameter, such that in its units the Hessian's rows have norm 1 (Ruiz's iteration).

    Each sweep at least halves the logarithm of what is left uneven. A row that is zero gets zero.
    """
    slope, times = own.linearised()

    def sweep(number: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        units, _ = carry

        def add_probe(probe: jax.Array, total: jax.Array) -> jax.Array:
            signs = _noise.flip_signs(_noise.derive(own.key, number * _PROBES + probe), jnp.ones_like(units))
            return jnp.hypot(total, units * times(signs, units))

        rows = lax.fori_loop(np.int32(0), np.int32(_PROBES), add_probe, jnp.zeros_like(units)) * _PROBES**-0.5
        rows = jnp.where(jnp.isfinite(rows).all(), rows, 256)  # a difference left the domain: take shorter ones
        return units * lax.rsqrt(nonzero(rows)), rows > 0

    units, bent = lax.fori_loop(jnp.int32(0), sweeps, sweep, (jnp.ones_like(own.u), jnp.ones(own.u.shape, bool)))
    # On a straight stretch, as far out on a Huber loss, only the slope tells of a parameter's unit.
    return jnp.where((~bent & (slope != 0)).any(), slope**2, jnp.where(bent, units**-2, 0))
