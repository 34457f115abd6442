"""What every compressor provides."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from cold_jax import _checks
from cold_jax._module import Module, PyTree, static


@dataclasses.dataclass(frozen=True)
class Guarantee:
    """What a compressor is proven to meet for one d. A δ is None where no bound below 1 is known.

    Attributes:
        unbiased: E Q(x) = x for every x.
        relative: δ of Assumption 1: E‖Q(x) − x‖² ≤ δ‖x‖² for every x.
        absolute: δ of Assumption 2: ‖Q(x) − x‖ₚ ≤ δ whenever ‖x‖ₚ ≤ 1.
        p: The norm of `absolute`.
    """

    unbiased: bool = False
    relative: float | None = None
    absolute: float | None = None
    p: float = math.inf

    def __post_init__(self) -> None:
        for name in ("relative", "absolute"):
            if (getattr(self, name) or 0) >= 1:
                object.__setattr__(self, name, None)


class Compressor(Module):
    """Base class. Write `encode` and `decode`; the size is then read off the payload.

    Fields are declared as in a dataclass: `int`, `bool` and `str` ones are static, others traced.
    """

    def encode(self, key: jax.Array, x: jax.Array) -> PyTree:
        """The arrays that travel. Receivers know `key`, so what it determines need not be sent."""
        raise NotImplementedError(f"{type(self).__name__} must define encode(key, x).")

    def decode(self, key: jax.Array, payload: PyTree, like: Any) -> jax.Array:
        """The vector that a receiver rebuilds. `like` supplies shape and dtype only."""
        raise NotImplementedError(f"{type(self).__name__} must define decode(key, payload, like).")

    def __call__(self, key: jax.Array, x: jax.Array) -> jax.Array:
        """`decode` of `encode`. An override may skip the packing, but must agree bit for bit."""
        return self.decode(key, self.encode(key, x), x)

    def bits(self, d: int) -> int:
        """The payload's size for `d` float32 entries, before rounding up to whole words."""
        return _stored_bits(self, d, np.float32)

    def guarantee(self, d: int) -> Guarantee:
        """What is proven for vectors of `d` entries."""
        return Guarantee()

    @property
    def reach(self) -> float | None:
        """The largest entry that a compressor with fixed levels represents well; None if it is scale-free."""
        return None


def _stored_bits(compressor: Compressor, d: int, dtype: Any) -> int:
    numbers, structure = jax.tree.flatten(compressor)
    if numbers:
        return _traced_bits(compressor, d, dtype)
    return _known_bits(structure, d, dtype, jax.dtypes.canonicalize_dtype(float))


@functools.lru_cache(maxsize=64)
def _known_bits(structure: Any, d: int, dtype: Any, _default_float: Any) -> int:
    """Tracing takes tens of milliseconds, and a run asks often."""
    return _traced_bits(structure.unflatten([]), d, dtype)


def _traced_bits(compressor: Compressor, d: int, dtype: Any) -> int:
    payload = jax.eval_shape(lambda x: compressor.encode(jax.random.key(0), x), jax.ShapeDtypeStruct((d,), dtype))
    return sum(8 * leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(payload))


def message_bits(compressor: Compressor, d: int, dtype: Any) -> int:
    """The true size of one message: floats in the payload of a float64 run are twice as wide."""
    bits = int(compressor.bits(d))
    if dtype == np.float32 or isinstance(compressor, FromFunction):
        return bits
    return bits + _stored_bits(compressor, d, dtype) - _stored_bits(compressor, d, np.float32)


class FromFunction(Compressor):
    """A plain function `(key, x) -> compressed x` with a stated cost.

    The cost is taken on trust and nothing is packed: on a mesh the whole vector travels.

    Args:
        function: The compression map.
        bits: The bits of one message, or a function from d to them.
        guarantee: What you can prove of it, for `cold_jax.theory`.
    """

    function: Callable[[jax.Array, jax.Array], jax.Array] = static()
    cost: int | Callable[[int], int] = static()
    claim: Guarantee = static(repr=False)

    def __init__(
        self,
        function: Callable[[jax.Array, jax.Array], jax.Array],
        bits: int | Callable[[int], int],
        guarantee: Guarantee | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable as function(key, x), found {function!r}.")
        cost = bits if callable(bits) else _checks.count("bits", bits)
        self._set(function=function, cost=cost, claim=guarantee or Guarantee())

    def encode(self, key: jax.Array, x: jax.Array) -> PyTree:
        return self.function(key, x)

    def decode(self, key: jax.Array, payload: PyTree, like: Any) -> jax.Array:
        return payload.astype(like.dtype)

    def bits(self, d: int) -> int:
        return math.ceil(self.cost(d)) if callable(self.cost) else self.cost

    def guarantee(self, d: int) -> Guarantee:
        return self.claim

    def __repr__(self) -> str:
        return f"FromFunction({getattr(self.function, '__name__', type(self.function).__name__)})"


class _Foreign(Compressor):
    """An object that has a compressor's methods without its base class."""

    inner: Any = static()

    def encode(self, key: jax.Array, x: jax.Array) -> PyTree:
        return self.inner.encode(key, x)

    def decode(self, key: jax.Array, payload: PyTree, like: Any) -> jax.Array:
        return self.inner.decode(key, payload, like)

    def bits(self, d: int) -> int:
        return self.inner.bits(d) if hasattr(self.inner, "bits") else super().bits(d)

    def __repr__(self) -> str:
        return type(self.inner).__name__


def parts(compressor: Compressor) -> list[Compressor]:
    """It, and the compressors that it wraps."""
    inner = getattr(compressor, "inner", None)
    return [compressor, *(parts(inner) if isinstance(inner, Compressor) else [])]


def decodes_alike_everywhere(compressor: Compressor) -> bool:
    """Ours do by construction. Nothing is known of a user's own."""
    return all(
        type(part).__module__.startswith("cold_jax.") and not isinstance(part, _Foreign) for part in parts(compressor)
    )


def as_compressor(candidate: Any) -> Compressor:
    if isinstance(candidate, Compressor):
        return candidate
    if isinstance(candidate, type):
        raise TypeError(f"compressor must be an instance, found the class: write {candidate.__name__}(...).")
    if hasattr(candidate, "encode") and hasattr(candidate, "decode"):
        return _Foreign(candidate)
    raise TypeError(
        f"compressor must be a Compressor, such as cj.compressors.C1, found {candidate!r}. "
        "State the cost of a plain function with cj.compressors.FromFunction(function, bits)."
    )
