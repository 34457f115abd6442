"""Define the protocol between a method and the rest of the library.

A method is `init` and `step`. It chooses missing parameters in `defaults`, from `Facts`. Whatever else the runtime
must know of it, a built-in method states in one record of `Traits`.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import numpy as np
from jax.typing import DTypeLike

from cold_jax._comm.nodes import Nodes, RowProx
from cold_jax._utils import checks
from cold_jax._utils.module import Module, PyTree, Scalar, is_ours, with_fields
from cold_jax.compressors import Compressor, Identity
from cold_jax.compressors._base import as_compressor, message_bits

Defaults = dict[str, Any]  # A value for each field of a method, under the field's name.


class Facts(Protocol):
    """Facts are what nodes know when they choose a method's parameters. A run hands them to `Method.defaults`.

    A fact that takes gradients or messages to find is computed, and counted, only if the method reads it. W is the
    network's matrix of weights.

    Examples:
        >>> import numpy as np, cold_jax as cj
        >>> class HalfStep(cj.NIDS):
        ...     def defaults(self, facts): return {"gamma": 0.5 / facts.smoothness}
        >>> problem = cj.Problem(lambda x, centre: (x - centre) ** 2, 0.0, np.arange(5.0), smoothness=2)
        >>> cj.solve(problem, cj.networks.ring(5), HalfStep()).method
        HalfStep(gamma=0.25)
    """

    @property
    def dimension(self) -> int:
        """Return d, the number of parameters."""

    @property
    def size(self) -> int:
        """Return n, the number of nodes."""

    @property
    def smoothness(self) -> Scalar:
        """Return L, the largest curvature of any node's loss. It is raised when a failure restarts the run."""

    @property
    def strong_convexity(self) -> Scalar | None:
        """Return μ, the least curvature, if the user stated it, and otherwise None."""

    @property
    def spectral_gap(self) -> Scalar:
        """Return the least non-zero eigenvalue of I − W, or under faults that of its mean over time."""

    @property
    def spectral_top(self) -> Scalar:
        """Return the largest eigenvalue of I − W."""

    @property
    def laplacian_row_norm(self) -> Scalar:
        """Return the largest norm of a row of I − W, which says how much compression noise one node takes in."""

    @property
    def dual_damping(self) -> Scalar:
        """Return the factor that `Nodes.dual_damping` will have."""

    @property
    def step_scale(self) -> float:
        """Return a factor for mixing steps. It is 1 at first, and is lowered when a failure restarts the run."""

    def error(self, compressor: Compressor) -> Scalar:
        """Measure how much a compressor distorts sample vectors of length d.

        Args:
            compressor: The compressor Q.

        Returns:
            The relative squared error ‖Q(x) − x‖² / ‖x‖², averaged over the samples.
        """


class DirectedFacts(Facts, Protocol):
    """A method for directed networks needs these further facts."""

    @property
    def oscillation(self) -> float:
        """Return how far a disagreement travels round a cycle while it decays. It is 0 on an undirected network."""

    @property
    def mean_step_ratio(self) -> float:
        """Return the step of the nodes' mean divided by that of one node. It is 1 on an undirected network."""


class SelfTuning(NamedTuple):
    """The functions that adaptation may call on a method that follows the curvature by itself as it runs.

    Attributes:
        with_preconditioner: A function of whether a preconditioner is in use and whether that is new. It returns the
            method as it then stands.
        warm_init: The replacement for `init` when a run that was going well restarts.
        more_local_steps: A function of the state, and of a function that brings rows to the host. It returns the method
            with more local steps and a flag for each node that needs them, or None if there can be no more.
    """

    with_preconditioner: Callable[[bool, bool], "Method"]
    warm_init: Callable[[jax.Array, Nodes], PyTree]
    more_local_steps: Callable[[PyTree, Callable[[jax.Array], np.ndarray]], tuple["Method", np.ndarray] | None]


class Reusable(NamedTuple):
    """Where a method's state holds what a warm start can use.

    Attributes:
        duals: A function from the state to rows and a factor whose product is Ψ, which cancels the differences between
            the nodes' gradients. A method on a tree returns instead its estimates of the subtrees' sums.
        estimate: The name of the field in which neighbours estimate a node's iterate, if that starts from zero.
        learned: A function from the state to what the method has learned of the loss. No array of that may have rows.
        with_learned: A function from a first state and such a result to the state that knows it.
    """

    duals: Callable[[PyTree], tuple[jax.Array, Scalar]] | None = None
    estimate: str | None = None
    learned: Callable[[PyTree], PyTree] | None = None
    with_learned: Callable[[PyTree, PyTree], PyTree] | None = None


class FeasiblePoint(NamedTuple):
    """The root's best point, as a result of the prox with `step`. Before the first step it is the start, with 0."""

    point: jax.Array
    step: jax.Array


class Traits(NamedTuple):
    """Traits are all that the runtime must know of a method besides its public attributes. The defaults suit most.

    Attributes:
        for_fixed_levels: The method to use instead, if this one cannot take a compressor with fixed levels.
        fault_warning: The reason why faults may keep the method from the exact answer.
        step_bits: A function from the number of parameters and their dtype to about what a node sends in a step. By
            default that is one message of the method's `compressor`.
        retransmits: Whether a step under faults spends several rounds on its one broadcast, which saves bits.
        preconditioned: Whether the nodes may run the method in other coordinates than the user's.
        self_tuning: The functions of a method that finds its own step size.
        on_tree: Whether the method sends along the spanning tree alone. All nodes then hold one iterate, whose loss
            never rises unless there is a prox.
        masked: Whether the run takes the arithmetic and the cost of masked sums, also where it is only simulated.
        whole_steps: Whether the method would send whole Hessians where they suit a run. It is None unless the method
            has a field of this name, which the run then sets.
        compiled_depth: A function from the depth of the tree to the least depth at which the step is the same.
        time_varying: Whether the method stays exact under weights that change in every round but keep the mean.
        after_new_data: A function of the state and the nodes that renews any gradient or loss that the state holds.
        feasible_point: For a method on a tree whose iterate is no result of the prox, a function of the state and of
            the prox that returns the point to judge in its place.
        reusable: The parts of the state from which a later run can start.
    """

    for_fixed_levels: str | None = None
    fault_warning: str | None = None
    step_bits: Callable[[int, DTypeLike], int] | None = None
    retransmits: bool = False
    preconditioned: bool = False
    self_tuning: SelfTuning | None = None
    on_tree: bool = False
    masked: bool = False
    whole_steps: bool | None = None
    compiled_depth: Callable[[int], int] | None = None
    time_varying: bool = False
    after_new_data: Callable[[PyTree, Nodes], PyTree] | None = None
    feasible_point: Callable[[PyTree, RowProx], FeasiblePoint] | None = None
    reusable: Reusable = Reusable()


class _Settling(Protocol):
    @property
    def settling_gap(self) -> float: ...


class Method(Module):
    """All methods derive from this class. Declare parameters as in a dataclass, and write `init` and `step`.

    The state is any pytree with an attribute `x`, the nodes' iterates. Its arrays have a row for each node, with or
    without a halo (see `Nodes`), and whatever all nodes share must be a scalar.

    The equations of the built-in methods use one notation. X has a row for each node, and so has G = ∇F(X), the
    nodes' own gradients. W holds the network's weights, Q is a compressor, and a hat marks the estimate that
    neighbours keep. L and μ are the largest and the least curvature. A parameter left as None is chosen for you.

    Attributes:
        proximal: Whether `step` applies `nodes.prox`. If not, problems with a regulariser are refused.
        exact: Whether it reaches the minimiser itself. If so, a run that stalls restarts with smaller steps.
        averages: Whether it is for `average`, where `init` receives each node's own value.

    Examples:
        >>> import collections, cold_jax as cj
        >>> State = collections.namedtuple("State", "x")
        >>> class LazyGossip(cj.Method):
        ...     rate: float = 0.5
        ...     averages = True
        ...     def init(self, x, nodes): return State(x)
        ...     def step(self, state, nodes):
        ...         return State(state.x - self.rate * nodes.disagreement(nodes.broadcast(state.x)))
        >>> print(f"{cj.average([1.0, 2.0, 6.0], cj.networks.ring(3), LazyGossip()).params:.3f}")
        3.000
    """

    proximal: ClassVar[bool] = False
    exact: ClassVar[bool] = True
    averages: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.name == "compressor" and (value is not None or field.default is not None):
                self._set(compressor=as_compressor(value))
            elif value is not None and field.metadata.get("positive"):
                self._set(**{field.name: checks.number(field.name, value, at_most=field.metadata["at_most"])})

    def init(self, x: jax.Array, nodes: Nodes) -> PyTree:
        """Start the method.

        Args:
            x: The starting point in a row for each node, or for an averaging method each node's value.
            nodes: The means to compute gradients and to communicate.

        Returns:
            The first state.
        """
        raise NotImplementedError(f"{type(self).__name__} must define init(x, nodes).")

    def step(self, state: PyTree, nodes: Nodes) -> PyTree:
        """Take one step.

        Args:
            state: The result of `init` or of the last step.
            nodes: All gradients and messages must go through this object, which counts them.

        Returns:
            The next state, whose arrays have the same shapes and dtypes.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step(state, nodes).")

    def defaults(self, facts: Facts) -> dict[str, Any]:
        """Choose the parameters that the user left out.

        Args:
            facts: What the nodes know of the problem and the network.

        Returns:
            A value for each field that is None, under the field's name.
        """
        return {}

    def step_size(self, state: PyTree) -> Scalar:
        """Report the size of the gradient step, by which the stopping rule judges round-off.

        Args:
            state: The present state.

        Returns:
            One step size, or one for each node. By default it is the field `eta`, or else `gamma`, or else 1.
        """
        return getattr(self, "eta", getattr(self, "gamma", 1.0))

    def _traits(self) -> Traits:
        # The name is private because a plain one could clash with a field of a user's subclass.
        return Traits()


def positive(default: float | None = None, at_most: float = math.inf) -> Scalar:
    """Declare a field that must be a positive number, or None for an automatic choice."""
    return dataclasses.field(default=default, metadata={"positive": True, "at_most": at_most})


def optional() -> Any:
    """Declare a static field that may stay None, and so needs no default."""
    return dataclasses.field(default=None, metadata={"static": True, "optional": True})


def traits(method: Method) -> Traits:
    """Return what a method states of itself. Its numbers may be traced, so no trait depends on their values."""
    return method._traits()  # noqa: SLF001


def reusable(method: Method) -> Reusable:
    """Return what a warm start can use of a method's state. A user's subclass may have changed what that means."""
    return traits(method).reusable if is_ours(type(method)) else Reusable()


def may_use_tree(method: Method) -> bool:
    """Tell whether a method needs the spanning tree in its program. Of a user's own, that cannot be known."""
    return traits(method).on_tree or not is_ours(type(method))


def shortest_window(method: Method, network: _Settling) -> int:
    """Return the fewest steps over which to judge progress. They span the slowest oscillation between the nodes.

    `network` is a backend or its nodes. On a tree all nodes hold one iterate, so nothing oscillates.
    """
    if traits(method).on_tree:
        return 30
    return max(100, math.ceil(10 / math.sqrt(network.settling_gap)))


def compressor_warning(method: Method) -> str | None:
    """Return a warning if the method's compressor has fixed levels, which only a method with a scale can use."""
    instead = traits(method).for_fixed_levels
    if instead is None:
        return None
    compressor = _compressor_of(method)
    if compressor.reach is None:
        return None
    return (
        f"{type(method).__name__} cannot be expected to reach the exact answer with {compressor!r}, whose "
        f"levels do not shrink with the innovation. This compressor needs {instead}."
    )


def unset_parameters(method: Method) -> list[str]:
    """Return the names of the fields that are left for an automatic choice."""
    return [
        field.name
        for field in dataclasses.fields(method)
        if getattr(method, field.name) is None and not field.metadata.get("optional")
    ]


def step_bits(method: Method, d: int, dtype: DTypeLike) -> int:
    """Return about what a node sends in one step, against which the cost of other messages is weighed."""
    stated = traits(method).step_bits
    return stated(d, dtype) if stated else message_bits(_compressor_of(method), d, dtype)


def _compressor_of(method: Method) -> Compressor:
    return getattr(method, "compressor", Identity())


def with_preconditioner(method: Method, *, used: bool, renewed: bool = False) -> Method:
    """Return the method once its coordinates are settled. If they are `renewed`, no curvature that it held applies."""
    tuning = traits(method).self_tuning
    return tuning.with_preconditioner(used, renewed) if tuning else method


def with_whole_steps(method: Method, are_taken: bool) -> Method:
    """Return the method with or without whole steps. Once it has a width, it takes none unless it is told to."""
    if traits(method).whole_steps is None or are_taken == bool(vars(method)["whole_steps"]):
        return method
    return with_fields(method, whole_steps=are_taken)
