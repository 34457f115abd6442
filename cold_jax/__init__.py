"""Decentralized optimization in JAX that reaches the exact minimiser with few bits."""

import importlib
from typing import TYPE_CHECKING, Any

from cold_jax import compressors, faults, kernels, networks, objectives, prox
from cold_jax._api.all_reduce import all_reduce
from cold_jax._api.argmin import argmin
from cold_jax._api.as_optax import as_optax
from cold_jax._api.compare import Comparison, compare
from cold_jax._api.inference import inference
from cold_jax._api.run import run
from cold_jax._api.solve import average, solve
from cold_jax._api.solver import solver
from cold_jax._api.tune import Tuning, tune
from cold_jax._comm.nodes import Nodes
from cold_jax._inference.result import Inference
from cold_jax._monitor.status import ConvergenceWarning, Status
from cold_jax._problem.problem import Problem
from cold_jax._runtime.mesh import local_nodes
from cold_jax._solution import Solution, load_solution
from cold_jax.methods._base import Facts, Method
from cold_jax.methods._scales import geometric_scale
from cold_jax.methods.admm import ADMM
from cold_jax.methods.auto_cold import AutoCOLD
from cold_jax.methods.ccs import CCS
from cold_jax.methods.choco_gossip import ChocoGossip
from cold_jax.methods.choco_sgd import ChocoSGD
from cold_jax.methods.cold import COLD
from cold_jax.methods.dgd import DGD
from cold_jax.methods.diging import DIGing
from cold_jax.methods.dqoa import DQOA
from cold_jax.methods.dyna_cold import DynaCOLD
from cold_jax.methods.extra import EXTRA
from cold_jax.methods.fast_gossip import FastGossip
from cold_jax.methods.gossip import Gossip
from cold_jax.methods.lbfgs import LBFGS
from cold_jax.methods.lead import LEAD
from cold_jax.methods.nids import NIDS
from cold_jax.methods.opapc import OPAPC
from cold_jax.methods.prox_skip import ProxSkip
from cold_jax.methods.push_pull import PushPull
from cold_jax.methods.tree_newton import TreeNewton
from cold_jax.networks import DirectedNetwork, Network

__version__ = "0.4.0"

# fmt: off
__all__ = [
    "solve", "average", "run", "solver", "argmin", "all_reduce", "as_optax",
    "compare", "tune", "inference", "load_solution", "local_nodes",
    "Problem", "Network", "DirectedNetwork", "Site",
    "Solution", "Status", "ConvergenceWarning", "Comparison", "Tuning", "Inference",
    "Method", "Nodes", "Facts", "geometric_scale",
    # The next three lines list the compressed methods, the uncompressed ones and those that average.
    "AutoCOLD", "TreeNewton", "COLD", "DynaCOLD", "LEAD", "DQOA", "ChocoSGD", "PushPull",
    "NIDS", "EXTRA", "DIGing", "DGD", "ADMM", "ProxSkip", "OPAPC", "LBFGS",
    "FastGossip", "ChocoGossip", "CCS", "Gossip",
    "compressors", "data", "estimators", "faults", "kernels", "networks", "objectives", "plot", "prox", "theory",
]
# fmt: on

if TYPE_CHECKING:
    from cold_jax import data, estimators, plot, theory
    from cold_jax._api.site import Site


def __getattr__(name: str) -> Any:
    # These are loaded on first use, so that importing the package loads no plotting or data library.
    if name in ("data", "estimators", "plot", "theory"):
        return importlib.import_module(f"cold_jax.{name}")
    if name == "Site":
        return importlib.import_module("cold_jax._api.site").Site
    raise AttributeError(f"module 'cold_jax' has no attribute {name!r}")
