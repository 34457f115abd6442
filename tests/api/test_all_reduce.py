"""`all_reduce` gives every node the same mean, loses nothing in the long run, and sends only payloads."""

import jax
import jax.numpy as jnp
import networkx
import numpy as np
import optax
import pytest
from jax.sharding import PartitionSpec

import cold_jax as cj
from cold_jax import compressors as cc
from cold_jax._comm.error_feedback import default_compressor
from cold_jax._utils.jax_versions import subjaxprs
from cold_jax.networks._internal import spanning_tree
from tests.problems import mostly_slow, relative_error
from tests.programs import MESH

PATH, STAR, SPLIT = cj.networks.path(4), cj.networks.star(4), PartitionSpec("nodes")
GRADIENTS = np.random.default_rng(0).normal(1, size=(4, 64)).astype(np.float32)
CYCLE = cj.DirectedNetwork.from_graph(networkx.cycle_graph(4, networkx.DiGraph))


def updates(transformation, gradients, count=3):
    def update(state, _):
        return transformation.update(gradients, state)[::-1]

    state, found = jax.lax.scan(update, transformation.init(gradients), length=count)
    return found, state.bits


def on_devices(function, **options):
    def one_device(block):
        return jax.tree.map(lambda leaf: leaf[None], function(block[0]))

    return jax.shard_map(one_device, mesh=MESH, in_specs=SPLIT, out_specs=SPLIT, **options)


@pytest.mark.parametrize("network", mostly_slow([PATH, STAR, CYCLE], [PATH]), ids=repr)
def test_every_mapping_gives_all_nodes_the_same_bits(network):
    def one_node(gradient):
        return updates(cj.all_reduce(network, axis_name="nodes"), gradient)

    expected, bits = updates(cj.all_reduce(network), GRADIENTS)
    for mapped in (jax.vmap(one_node, axis_name="nodes"), on_devices(one_node)):
        found, own_bits = jax.device_get(jax.jit(mapped)(GRADIENTS))
        assert (found == found[0]).all() and (own_bits == bits).all()
        np.testing.assert_allclose(found.swapaxes(0, 1), expected, atol=1e-5)
    relays = {PATH: 2, STAR: 1, CYCLE: 3}[network]
    assert bits == 3 * (3 + relays) * (2 * 64 + 32) / 4


COMPRESSORS = [None, cc.TopK(8), cc.Rotated(1), cc.C1, cc.C2, cc.C4, cc.RandomK(8), cc.Identity()]


@pytest.mark.parametrize("compressor", mostly_slow(COMPRESSORS, [None]), ids=repr)
def test_the_updates_add_up_to_the_true_means(compressor):
    found, _ = updates(cj.all_reduce(PATH, compressor), 1e-4 * GRADIENTS, 2000)
    unbiased = compressor is not None and compressor.guarantee(64).unbiased
    assert relative_error(found.mean(axis=0), 1e-4 * GRADIENTS.mean(axis=0)) < (0.15 if unbiased else 0.02)


OPTIMISERS = {  # Each has the product of rate and largest curvature from which it is unstable without compression.
    "heavy ball": ({"momentum": 0.9}, 2 * 1.9),
    "Nesterov": ({"momentum": 0.9, "nesterov": True}, 2 * 1.9 / 2.8),
    "plain": ({}, 2),
}


def trained(optimiser, gradients, start, steps):
    def step(_, so_far):
        x, state = so_far
        moves, state = optimiser.update(gradients(x), state)
        return x + moves, state

    return jax.lax.fori_loop(0, steps, step, (start, optimiser.init(start)))[0]


STABLE = [
    ("heavy ball", 30, 8),
    ("heavy ball", 30_000, 8),
    ("heavy ball", 30, 100),
    ("Nesterov", 30, 8),
    ("plain", 30, 8),
]


@pytest.mark.parametrize("case", mostly_slow(STABLE, STABLE[:1]), ids=str)
def test_the_default_is_stable_at_half_of_the_largest_stable_rate(case):
    name, d, nodes = case
    options, limit = OPTIMISERS[name]
    curvatures = np.geomspace(0.02, 1, d, dtype=np.float32)
    centres = np.random.default_rng(0).normal(1, size=(nodes, d)).astype(np.float32)
    optimiser = optax.chain(cj.all_reduce(cj.networks.ring(nodes)), optax.sgd(limit / 2, **options))
    found = trained(optimiser, lambda x: curvatures * (x - centres), jnp.zeros_like(centres), 600)
    assert relative_error(found, centres.mean(axis=0)) < 1e-3


@pytest.mark.slow
def test_no_noise_stays_in_parameters_that_the_loss_ignores():
    curvatures = np.float32(np.arange(64) < 4)
    optimiser = optax.chain(cj.all_reduce(PATH), optax.sgd(0.5, 0.9))
    found = trained(optimiser, lambda x: curvatures * (x - GRADIENTS), jnp.zeros_like(GRADIENTS), 400)
    assert relative_error(found, curvatures * GRADIENTS.mean(axis=0)) < 1e-3


@pytest.mark.parametrize(("depth", "width"), [(1, 2), (7, 2), (8, 3), (27, 3), (28, 4)])
def test_a_deep_tree_gets_more_bits(depth, width):
    tree = spanning_tree(cj.networks.path(2 * depth + 1))
    assert default_compressor(tree) == cc.Rotated(width, shrink=False)


def test_only_payloads_cross_and_only_between_neighbours():
    def collectives(jaxpr):
        yield from (eqn for eqn in jaxpr.eqns if eqn.primitive.name.startswith(("pperm", "psum", "all_", "pmax")))
        for inner in subjaxprs(jaxpr):
            yield from collectives(inner)

    mapped = on_devices(lambda gradient: updates(cj.all_reduce(PATH, axis_name="nodes"), gradient))
    sent = {}
    for eqn in collectives(jax.make_jaxpr(mapped)(GRADIENTS).jaxpr):
        for link in eqn.params["perm"]:
            sent[link] = sent.get(link, 0) + sum(8 * v.aval.size * v.aval.dtype.itemsize for v in eqn.invars)
    assert sent == {link: 2 * 64 + 32 for k in range(3) for link in ((k, k + 1), (k + 1, k))}


def test_narrow_floats_keep_their_dtype_and_one_bad_gradient_is_forgotten():
    gradients = {"w": jnp.asarray(GRADIENTS, jnp.bfloat16), "b": jnp.ones(4), "count": jnp.arange(3), "none": None}
    transformation = cj.all_reduce(PATH, cc.Identity())
    update = jax.jit(transformation.update)
    spoilt, state = update({**gradients, "b": jnp.array([1, jnp.inf, 1, 1])}, transformation.init(gradients))
    found, state = update(gradients, state)
    assert not np.isfinite(spoilt["b"]).any() and found["b"].tolist() == [1] * 4
    assert jax.tree.map(jnp.result_type, found) == jax.tree.map(jnp.result_type, gradients)
    assert (
        relative_error(np.float32(found["w"]), GRADIENTS.mean(axis=0)) < 0.01
        and state.feedback.error.dtype == np.float32
    )


@pytest.mark.slow
def test_clipping_and_adam_may_follow_it_with_replicated_parameters():
    reduce = cj.all_reduce(PATH, axis_name="nodes")
    optimiser = optax.chain(reduce, optax.clip_by_global_norm(1), optax.adam(optax.cosine_decay_schedule(0.1, 500)))

    def train(centres):
        def step(_, so_far):
            moves, state = optimiser.update(jax.grad(lambda x: jnp.sum((x - centres) ** 2))(so_far[0]), so_far[1])
            return so_far[0] + moves, state

        return jax.lax.fori_loop(0, 500, step, (jnp.zeros(64), optimiser.init(jnp.zeros(64))))[0]

    found = np.asarray(jax.jit(on_devices(train, check_vma=False))(GRADIENTS))
    assert (found == found[0]).all() and relative_error(found, GRADIENTS.mean(axis=0)) < 0.01
    with pytest.raises(ValueError, match="already summed them"):
        on_devices(train)(GRADIENTS)


def test_bad_use():
    with pytest.raises(ValueError, match="has size 3, but the network has 4"):
        jax.vmap(lambda row: updates(cj.all_reduce(PATH, axis_name="nodes"), row), axis_name="nodes")(GRADIENTS[:3])
    with pytest.raises(ValueError, match=r"leading axis of 4 nodes, but params\['b'\] has shape \(64,\)"):
        cj.all_reduce(PATH).init({"a": GRADIENTS, "b": GRADIENTS[0]})
    with pytest.raises(ValueError, match=r"made for \(4, 64\)"):
        cj.all_reduce(PATH).update(GRADIENTS[:, :5], cj.all_reduce(PATH).init(GRADIENTS))
    with pytest.raises(TypeError, match="complex"):
        cj.all_reduce(PATH).init(1j * GRADIENTS)
    with pytest.raises(TypeError, match="must be a cj.Network"):
        cj.all_reduce(4)
