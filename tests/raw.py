"""Problems in awkward units, with answers found without cold-jax."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats
from sklearn import datasets

import cold_jax as cj

RING_OF_8 = cj.networks.ring(8)
PROMISED = {np.dtype(np.float32): 1e-3, np.dtype(np.float64): 1e-7}


def worst_node(solution, expected):
    """The relative error, with all leaves end to end."""
    rows = np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(solution.node_params)])
    return np.linalg.norm(rows - np.ravel(expected), axis=1).max() / np.linalg.norm(expected)


def assert_honest(solution, error):
    dtype = jax.tree.leaves(solution.params)[0].dtype
    assert solution.status != "converged" or error <= PROMISED[dtype], solution.message
    assert error <= 10 * solution.estimated_error, solution.message


def assert_solved(solution, expected):
    assert solution.status == "converged", solution.message
    assert_honest(solution, worst_node(solution, expected))


def fitted(features, targets):
    """Least squares to the last digit of float64: columns are scaled, and residuals taken in extended precision."""
    features, targets = features.astype(np.longdouble), targets.astype(np.longdouble)
    units, x = np.sqrt(np.sum(features**2, axis=0)), np.zeros(features.shape[1], np.longdouble)
    inverse = np.linalg.inv(np.linalg.qr((features / units).astype(float), mode="r")).astype(np.longdouble)
    for _ in range(5):
        x += inverse @ (inverse.T @ (features.T @ (targets - features @ x) / units)) / units
    return x.astype(float)


def ridge_with_intercept(features, targets, l2):
    rows, columns = features.shape
    stacked = np.block([[features, np.ones((rows, 1))], [np.sqrt(rows * l2) * np.eye(columns, columns + 1)]])
    return fitted(stacked, np.r_[targets, np.zeros(columns)])


def logistic_with_intercept(features, labels, l2):
    """By Newton's method."""
    ones = np.column_stack([features.astype(float), np.ones(len(features))])
    x, penalty = np.zeros(ones.shape[1]), l2 * np.r_[np.ones(features.shape[1]), 0]
    for _ in range(30):
        chance = special.expit(ones @ x)
        hessian = ones.T * (chance * (1 - chance)) @ ones / len(ones) + np.diag(penalty)
        x -= np.linalg.solve(hessian, ones.T @ (chance - labels) / len(ones) + penalty * x)
    return x


def breast_cancer():
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    return features.astype(np.float32), labels, cj.data.split_randomly(len(labels), 8), 1 / len(labels)


def years():
    generator = np.random.default_rng(0)
    year, x = generator.integers(1990, 2021, 200), generator.normal(size=200)
    return np.float32([year, x]).T, np.float32((year - 2005) / 2 + 2 * x + generator.normal(size=200) / 100)


def unix_times():
    generator = np.random.default_rng(0)
    time, x = generator.uniform(1.6e9, 1.7e9, 200), generator.normal(size=200)
    return np.column_stack([time, x]), 100 + 3 * x


def quadratic(x, data):
    return data[0] @ (x - data[1]) ** 2 / 2


def squares(params, batch):
    return jnp.mean((batch[0] @ jnp.hstack(params) - batch[1]) ** 2) / 2


def disguised(seed, dtype, nodes=6, d=6, rows=12):
    """Least squares in random units: a few steep directions, scaled and offset columns, and a far minimiser."""
    generator = np.random.default_rng(seed)
    decades = 3 if dtype == np.float32 else 6

    def powers(size=None):
        """Half the time they are all 1."""
        return 10 ** (generator.uniform(-decades, decades, size) * generator.integers(2))

    features = generator.normal(size=(nodes * rows, d))
    truth = generator.normal(size=d) * powers(d) ** 0.5
    turn = stats.ortho_group.rvs(d, random_state=generator) if generator.integers(3) else np.eye(d)
    steepness = np.where(np.arange(d) < generator.integers(3), 10 ** generator.uniform(0, decades, d), 1)
    features = features * steepness @ turn
    if generator.integers(2):
        features = np.column_stack([features[:, 1:] + powers(d - 1), np.ones(len(features))])
    noise = generator.normal(size=len(features)) * 10 ** generator.uniform(-3, 1)
    units, size = powers(d), powers()
    features, targets = (size * features * units).astype(dtype), (powers() * (features @ truth + noise)).astype(dtype)
    answer = fitted(features, targets)
    start = (generator.normal(size=d) * (0, 0, 1, 10 * answer)[generator.integers(4)]).astype(dtype)
    data = (features.reshape(nodes, rows, d), targets.reshape(nodes, rows))
    return cj.Problem(squares, (start[:2], start[2:]), data), answer
