"""This module defines the interface of a compressor, and adapts a user's functions and objects to it."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from cold_jax._utils import checks
from cold_jax._utils.module import Module, PyTree, is_ours, static
from cold_jax.compressors._packing import entry_bits


@dataclasses.dataclass(frozen=True)
class Guarantee:
    """A guarantee holds the proven bounds on a compressor's error for one vector length.

    The theorems in `cold_jax.theory` need a bound δ below 1, so a larger one is stored as None, meaning unknown.

    Args:
        unbiased: Whether E Q(x) = x for every x.
        relative: A δ such that E‖Q(x) − x‖² ≤ δ‖x‖² for every x (the paper's Assumption 1).
        absolute: A δ such that ‖Q(x) − x‖ₚ ≤ δ whenever ‖x‖ₚ ≤ 1 (the paper's Assumption 2).
        p: The order of the norm in `absolute`.

    Examples:
        >>> import cold_jax as cj
        >>> cj.compressors.C4.guarantee(100)
        Guarantee(unbiased=False, relative=None, absolute=0.5, p=inf)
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
    """A compressor encodes a vector as a small payload, and decodes the payload to an approximation of the vector.

        Q(x) = decode(key, encode(key, x), x)

    To write your own, define `encode` and `decode` in a subclass; its bits are counted from the payload. Declare
    fields as in a dataclass. Those of type `int`, `bool` and `str` are static under `jax.jit`, and others are traced.

    Examples:
        >>> import cold_jax as cj
        >>> class Half(cj.compressors.Compressor):
        ...     def encode(self, key, x): return x.astype("float16")
        ...     def decode(self, key, payload, like): return payload.astype(like.dtype)
        >>> Half().bits(100)
        1600
    """

    def encode(self, key: jax.Array, x: jax.Array) -> PyTree:
        """Encode a vector for sending.

        Args:
            key: A PRNG key. Receivers have the same one, so random choices need not be sent.
            x: The flat vector.

        Returns:
            The payload, a pytree of arrays whose shapes are fixed.
        """
        raise NotImplementedError(f"{type(self).__name__} must define encode(key, x).")

    def decode(self, key: jax.Array, payload: PyTree, like: Any) -> jax.Array:
        """Decode a payload, as its sender and its receivers all do.

        Args:
            key: The key that `encode` was given.
            payload: The result of `encode`.
            like: An object with the `shape` and `dtype` of the vector.

        Returns:
            The compressed vector Q(x).
        """
        raise NotImplementedError(f"{type(self).__name__} must define decode(key, payload, like).")

    def __call__(self, key: jax.Array, x: jax.Array) -> jax.Array:
        """Compress and decompress a vector. An override may skip the payload, but must match `decode` bit for bit.

        Args:
            key: A PRNG key.
            x: The flat vector.

        Returns:
            The compressed vector Q(x).
        """
        return self.decode(key, self.encode(key, x), x)

    def bits(self, d: int) -> int:
        """Count the bits in one message.

        Args:
            d: The number of float32 entries in the vector.

        Returns:
            The size of the payload, in which a `bool` counts as 1 and an `int4` as 4, less any padding to whole bytes.
        """
        return _payload_bits(self, d, np.float32)

    def guarantee(self, d: int) -> Guarantee:
        """State what is proven of the compression error.

        Args:
            d: The number of entries in the vector.

        Returns:
            The bounds for that length. Unless a subclass overrides this method, there are none.
        """
        return Guarantee()

    @property
    def reach(self) -> float | None:
        """This is the largest magnitude that fixed levels represent well, or None if the levels scale with x."""
        return None


def _payload_bits(compressor: Compressor, d: int, dtype: Any) -> int:
    traced_fields, structure = jax.tree.flatten(compressor)
    if traced_fields:
        return _traced_bits(compressor, d, dtype)
    return _cached_bits(structure, d, dtype, jax.dtypes.canonicalize_dtype(float))


@functools.lru_cache(maxsize=64)
def _cached_bits(structure: Any, d: int, dtype: Any, _default_float: Any) -> int:
    """Cache the size for a compressor without traced fields, since a run asks often and tracing is slow."""
    return _traced_bits(structure.unflatten([]), d, dtype)


def _traced_bits(compressor: Compressor, d: int, dtype: Any) -> int:
    payload = jax.eval_shape(lambda x: compressor.encode(jax.random.key(0), x), jax.ShapeDtypeStruct((d,), dtype))
    return sum(leaf.size * entry_bits(leaf.dtype) for leaf in jax.tree.leaves(payload))


def message_bits(compressor: Compressor, d: int, dtype: Any) -> int:
    """Return the bits in one message of this dtype. In a float64 run, the payload's floats are twice as wide."""
    bits = int(compressor.bits(d))
    if dtype == np.float32 or isinstance(compressor, FromFunction):
        return bits
    return bits + _payload_bits(compressor, d, dtype) - _payload_bits(compressor, d, np.float32)


class FromFunction(Compressor):
    """Make a compressor from a plain function and a stated number of bits, to try an idea quickly.

    The number is not checked and nothing is packed, so on a mesh the whole vector is sent.

    Args:
        function: The map `(key, x) -> Q(x)`.
        bits: The bits in one message, or a function from the vector's length to that number.
        guarantee: The error bounds that you can prove, which `cold_jax.theory` needs.

    Examples:
        >>> import cold_jax as cj
        >>> cj.compressors.FromFunction(lambda key, x: x.round(), bits=lambda d: 8 * d).bits(100)
        800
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
        cost = bits if callable(bits) else checks.count("bits", bits)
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


class _DuckTyped(Compressor):
    """This adapter wraps an object that has `encode` and `decode` but is not a `Compressor`."""

    inner: Any = static()

    def encode(self, key: jax.Array, x: jax.Array) -> PyTree:
        return self.inner.encode(key, x)

    def decode(self, key: jax.Array, payload: PyTree, like: Any) -> jax.Array:
        return self.inner.decode(key, payload, like)

    def bits(self, d: int) -> int:
        return self.inner.bits(d) if hasattr(self.inner, "bits") else super().bits(d)

    def __repr__(self) -> str:
        return type(self.inner).__name__


def decodes_reproducibly(compressor: Compressor) -> bool:
    """Tell whether a payload is known to decode to the same bits on every device, as only built-in ones are."""
    built_in = is_ours(type(compressor)) and not isinstance(compressor, _DuckTyped)
    inner = getattr(compressor, "inner", None)
    return built_in and (not isinstance(inner, Compressor) or decodes_reproducibly(inner))


def as_compressor(candidate: Any) -> Compressor:
    if isinstance(candidate, Compressor):
        return candidate
    if isinstance(candidate, type):
        raise TypeError(f"compressor must be an instance, found the class: write {candidate.__name__}(...).")
    if hasattr(candidate, "encode") and hasattr(candidate, "decode"):
        return _DuckTyped(candidate)
    raise TypeError(
        f"compressor must be a Compressor, such as cj.compressors.C1, found {candidate!r}. "
        "State the cost of a plain function with cj.compressors.FromFunction(function, bits)."
    )
