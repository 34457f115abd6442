"""What every method provides."""

import dataclasses
from typing import Any, ClassVar, Protocol, Self

import jax

from cold_jax import _checks
from cold_jax._exchange.nodes import Nodes
from cold_jax._module import Module, Scalar
from cold_jax.compressors import Compressor, Identity
from cold_jax.compressors._internal import as_compressor, message_bits


class Facts(Protocol):
    """What a method may choose its parameters from. Each fact is computed, and charged, only if it is read."""

    @property
    def dimension(self) -> int:
        """d."""

    @property
    def size(self) -> int:
        """n."""

    @property
    def smoothness(self) -> Scalar:
        """The largest curvature of any node, raised after each failed attempt."""

    @property
    def strong_convexity(self) -> Scalar | None:
        """μ if the user stated it."""

    @property
    def spectral_gap(self) -> Scalar:
        """The least non-zero eigenvalue of I − W; under faults, of its mean over time."""

    @property
    def steadiness(self) -> Scalar:
        """`Nodes.steadiness`."""

    @property
    def spectral_top(self) -> Scalar:
        """The largest eigenvalue of I − W."""

    @property
    def load(self) -> Scalar:
        """The largest norm of a row of I − W: how much compression noise one node takes in."""

    @property
    def boldness(self) -> float:
        """A factor for mixing steps: 1 at first, and lower after a failed attempt."""

    def error(self, compressor: Compressor) -> Scalar:
        """The compressor's relative squared error, measured on sample vectors."""


class DirectedFacts(Facts, Protocol):
    """What a method for directed networks needs besides."""

    @property
    def swirl(self) -> float:
        """How far a disagreement circles for what it decays; 0 on an undirected network."""

    @property
    def overlap(self) -> float:
        """The step that the nodes' mean takes, over that of one node; 1 on an undirected network."""


class Method(Module):
    """Base class. Declare parameters as dataclass fields, and write `init` and `step`.

    The state is any pytree with an attribute `x`, the nodes' iterates. Its arrays are rows or views (see
    `Nodes`); what all nodes share must be a scalar.

    Attributes:
        proximal: Whether `step` applies `nodes.prox`. If not, problems with a regulariser are refused.
        exact: Whether it reaches the minimiser itself. If so, a stall makes automatic parameters back off.
        averages: Whether it is for `average`, where `init` receives each node's own value.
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
                self._set(**{field.name: _checks.number(field.name, value, at_most=field.metadata["at_most"])})

    def init(self, x: jax.Array, nodes: Nodes) -> Any:
        """The state at X¹, from X⁰."""
        raise NotImplementedError(f"{type(self).__name__} must define init(x, nodes).")

    def step(self, state: Any, nodes: Nodes) -> Any:
        """The state after one more round of communication."""
        raise NotImplementedError(f"{type(self).__name__} must define step(state, nodes).")

    def defaults(self, facts: Facts) -> dict[str, Any]:
        """Values for the fields that are None."""
        return {}

    def step_size(self, state: Any) -> Scalar:
        """The gradient step, or one for each node. The stopping test reads it to judge round-off and regularisers."""
        return getattr(self, "eta", getattr(self, "gamma", 1.0))

    @property
    def _check_every(self) -> int:
        """Steps between the observer's readings near the end of a run, each of which costs about a gradient."""
        return 1 if self.averages else 10

    def _caveat(self, d: int) -> str | None:
        """Why this combination cannot be expected to converge, if so."""
        return None

    @property
    def _caveat_under_faults(self) -> str | None:
        """Why faults may keep it from the exact answer, if so."""
        if self.exact:
            return None
        return f"{type(self).__name__} stops short of the minimiser, and faults scatter it further. Use COLD or NIDS."

    @property
    def _waits_for_links(self) -> bool:
        """Whether under faults its one broadcast a step is tried for several rounds, to save bits."""
        return False

    @property
    def _takes_metric(self) -> bool:
        """Whether the nodes may agree on other coordinates for it."""
        return False

    @property
    def _finds_its_step(self) -> bool:
        """Whether it follows the curvature by itself as it runs."""
        return False

    def _in_metric(self, used: bool, renewed: bool) -> Self:
        """As it stands once the nodes have settled on their coordinates, or changed them."""
        return self

    def _deeper_descent(self, state: Any, own_rows: Any) -> tuple[Self, Any] | None:
        """Itself with more local steps, and the nodes' votes for that."""
        return None

    def _round_bits(self, d: int, dtype: Any) -> int:
        """What the costs of a metric and of a reading are weighed against."""
        return message_bits(getattr(self, "compressor", Identity()), d, dtype)

    def _go_on(self, x: jax.Array, nodes: Nodes) -> Any:
        """`init`, at a point that an earlier attempt reached."""
        return self.init(x, nodes)


def positive(default: float | None = None, at_most: float = float("inf")) -> Any:
    """A field that is checked to be a positive number, or None for an automatic choice."""
    return dataclasses.field(default=default, metadata={"positive": True, "at_most": at_most})
