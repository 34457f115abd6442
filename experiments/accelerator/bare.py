"""These are the bare JAX programs that cold-jax is timed against, as a careful user would write them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from experiments.accelerator.samples import Samples


def sample_loss(x: jax.Array, sample: Samples) -> jax.Array:
    """Return the cross-entropy of one sample, or of each of several."""
    return optax.softmax_cross_entropy_with_integer_labels(sample.features @ x, sample.targets)


def mean_loss(x: jax.Array, data: Samples, l2: float) -> jax.Array:
    return jnp.mean(sample_loss(x, data)) + l2 / 2 * jnp.sum(x**2)


@jax.jit
def gradients(x: jax.Array, by_node: Samples, l2: float) -> jax.Array:
    """Return each node's gradient at its own point."""
    return jax.vmap(jax.grad(mean_loss), (0, 0, None))(x, by_node, l2)


@functools.partial(jax.jit, static_argnames="steps")
def cold_with_c2(
    x: jax.Array, by_node: Samples, l2: float, laplacian: jax.Array, gamma: float, tau: float, steps: int
) -> jax.Array:
    """Return the nodes' iterates after this many steps of COLD with the compressor C2."""

    def gradient(rows: jax.Array) -> jax.Array:
        return gradients(rows.reshape(x.shape), by_node, l2).reshape(rows.shape)

    def step(state: tuple[jax.Array, ...], _: None) -> tuple[tuple[jax.Array, ...], None]:
        rows, psi, estimate = state
        y = rows - gamma * (gradient(rows) + psi)
        innovation = y - estimate
        unit = jnp.maximum(abs(innovation).max(axis=1, keepdims=True) / 2, 1e-37)
        estimate += jnp.sign(innovation) * jnp.floor(abs(innovation) / unit + 0.5) * unit / 1.5
        e = tau * (laplacian @ (estimate - estimate[0]))
        return (y - gamma * e, psi + e, estimate), None

    rows = x.reshape(len(x), -1)
    first: tuple[jax.Array, ...] = (rows - gamma * gradient(rows), jnp.zeros_like(rows), jnp.zeros_like(rows))
    return jax.lax.scan(step, first, length=steps)[0][0].reshape(x.shape)


@functools.partial(jax.jit, donate_argnums=0)
def read_and_write(arrays: list[jax.Array]) -> list[jax.Array]:
    """Read and write each entry once, in place."""
    return [array + 1 for array in arrays]


class Descent(NamedTuple):
    x: jax.Array
    state: optax.OptState
    evaluations: jax.Array  # It counts the gradients, those of the line searches included.


@jax.jit
def lbfgs(x: jax.Array, pooled: Samples, l2: float, tol: float, most_evaluations: int) -> Descent:
    """Run Optax's L-BFGS with its defaults, in one compiled loop, until the gradient's norm is at most `tol`."""
    loss = functools.partial(mean_loss, data=pooled, l2=l2)
    optimiser = optax.lbfgs()

    def step(before: Descent) -> Descent:
        value, gradient = optax.value_and_grad_from_state(loss)(before.x, state=before.state)
        updates, state = optimiser.update(gradient, before.state, before.x, value=value, grad=gradient, value_fn=loss)
        return Descent(before.x + updates, state, before.evaluations + optax.tree.get(state, "num_linesearch_steps"))

    def is_unfinished(now: Descent) -> jax.Array:
        is_far = jnp.linalg.norm(optax.tree.get(now.state, "grad")) > tol
        return (now.evaluations == 1) | (is_far & (now.evaluations < most_evaluations))

    return jax.lax.while_loop(is_unfinished, step, Descent(x, optimiser.init(x), jnp.int32(1)))
