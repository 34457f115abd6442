"""`cold-jax demo`."""

import argparse

import numpy as np

import cold_jax as cj
from cold_jax._formatting import format_comparison
from cold_jax.compressors import C2, C4

_NODES, _L2, _TOL = 20, 0.1, 1e-4


def _central_optimum(features: np.ndarray, labels: np.ndarray) -> np.ndarray:
    from sklearn.linear_model import LogisticRegression

    # Weights set the penalty, whose own argument has another name in newer releases.
    weights = np.full(len(labels), 1 / (_L2 * len(labels)))
    solver = LogisticRegression(fit_intercept=False, tol=1e-8, max_iter=1000)
    return solver.fit(features.astype(float), labels, weights).coef_.T


def run(arguments: argparse.Namespace) -> bool:
    if arguments.mnist is None:
        from sklearn.datasets import load_digits

        pixels, labels = load_digits(return_X_y=True)
        name, features, gamma, tau, scale = "scikit-learn's digits", (pixels / 16).astype(np.float32), 0.4, 0.4, None
    else:
        features, labels = cj.data.load_mnist(arguments.mnist)
        name, gamma, tau, scale = "MNIST", 0.1, 1.5, cj.geometric_scale(0.99)
    methods = {
        "NIDS": cj.NIDS(gamma),
        "COLD, C2": cj.COLD(C2, gamma, tau),
        "Dyna-COLD, 1 bit": cj.DynaCOLD(C4, gamma, tau, scale),
        "default, untuned": None,
    }
    print(f"Softmax regression on {name}: {len(labels):,} images split by label over {_NODES} nodes.\n", flush=True)
    problem = cj.objectives.softmax(features, labels, cj.data.split_by_label(labels, _NODES), _L2)
    comparison = cj.compare(problem, cj.networks.erdos_renyi(_NODES), methods, tol=_TOL)
    optimum = _central_optimum(features, labels)
    distances = [f"{np.linalg.norm(solution.params - optimum):.1e}" for solution in comparison.solutions.values()]
    print(format_comparison(comparison.table, distance=distances))
    comparison.plot(arguments.plot)
    print(f"\nBits are those of one node, to reach {_TOL:g}. The distance is to scikit-learn's central optimum.")
    print(f"Wrote {arguments.plot}")
    return all(solution.status == "converged" for solution in comparison.solutions.values())
