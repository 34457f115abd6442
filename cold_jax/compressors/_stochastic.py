"""Quantizers that divide by a norm and round to one of u + 1 magnitudes."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from cold_jax import _checks, _exact, _noise
from cold_jax._module import static
from cold_jax._norms import nonzero, norm
from cold_jax.compressors._base import Guarantee
from cold_jax.compressors._quantizer import Quantizer


class StochasticQuantizer(Quantizer):
    """Q(x) = sgn(x) ‖x‖ₚ ⌊u|x|/‖x‖ₚ + ξ⌋ / u, with u = 2**(l − 1) and ξ uniform on [0, 1).

    Unbiased, in (l + 1)d + 32 bits (Example 1b of the paper).
    """

    l: int  # noqa: E741 (the paper's letter)
    p: float = static(default=math.inf)

    def __post_init__(self) -> None:
        p = self.p if self.p == math.inf else _checks.number("p", self.p)
        if p < 1:
            raise ValueError(f"p must be at least 1 to give a norm, found {p:g}.")
        self._set(l=_checks.count("l", self.l, at_most=23), p=p)

    @property
    def _width(self) -> int:
        return self.l + 1

    @property
    def _u(self) -> int:
        return 2 ** (self.l - 1)

    def _offset(self, key: jax.Array, x: jax.Array) -> Any:
        return _noise.uniform(key, x.size, x.dtype)

    def _shrinkage(self, d: int) -> float:
        return 1.0

    def _quantize(self, key: jax.Array, x: jax.Array) -> tuple[jax.Array, Any]:
        size = norm(x, self.p)
        level = jnp.minimum(jnp.floor(jnp.abs(x) / nonzero(size) * self._u + self._offset(key, x)), self._u)
        codes = (jnp.sign(x) * level).astype(jnp.int32) + self._u
        return codes, size * (1 / (self._u * self._shrinkage(x.size)))

    def _rebuild(self, key: jax.Array, codes: jax.Array, scale: Any, like: Any) -> jax.Array:
        return _exact.product((codes - self._u).astype(like.dtype), scale)

    def __repr__(self) -> str:
        full = super().__repr__()
        return {"StochasticQuantizer(l=2)": "C1", "BiasedQuantizer(l=2, xi=0.5)": "C2"}.get(full, full)

    def _norm_ratio(self, d: int) -> float:
        """The most that ‖x‖ₚ / ‖x‖₂ can be."""
        return max(1.0, d ** (1 / self.p - 0.5))

    def _variance(self, d: int) -> float:
        """A bound on E‖Q(x) − x‖² / ‖x‖² with uniform ξ and no shrinkage."""
        if self.p == math.inf:
            # Attained by one large entry among equal small ones.
            return (math.sqrt(1 + (d - 1) / self._u**2) - 1) / 2
        spread = math.sqrt(d) * self._norm_ratio(d) / self._u
        return min(spread**2 / 4, spread)

    def guarantee(self, d: int) -> Guarantee:
        return Guarantee(True, self._variance(d), d ** (1 / self.p) / self._u, self.p)


class BiasedQuantizer(StochasticQuantizer):
    """The stochastic quantizer divided by φ, which trades bias for a smaller error (Example 1c).

    Attributes:
        l: Each entry takes l + 1 bits.
        p: The norm.
        xi: A fixed ξ in [0, 1], where 0.5 rounds to the nearest level; None draws it.
        phi: By default 1 + the variance bound for a drawn ξ, and 1 + d**(1/p) / u for a fixed one.
    """

    xi: float | None = static(default=None)
    phi: float | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.xi is not None:
            self._set(xi=_checks.number("xi", self.xi, zero=True, at_most=1))
        if self.phi is not None:
            if _checks.number("phi", self.phi) < 1:
                raise ValueError(f"phi must be at least 1, found {self.phi:g}.")
            self._set(phi=float(self.phi))

    def _offset(self, key: jax.Array, x: jax.Array) -> Any:
        return super()._offset(key, x) if self.xi is None else self.xi

    def _shrinkage(self, d: int) -> float:
        if self.phi is not None:
            return self.phi
        return 1 + (self._variance(d) if self.xi is None else d ** (1 / self.p) / self._u)

    def guarantee(self, d: int) -> Guarantee:
        phi = self._shrinkage(d)
        bias, step = 1 - 1 / phi, 1 / (self._u * phi)
        up, down = (1.0, 1.0) if self.xi is None else (self.xi, 1 - self.xi)
        if self.p == math.inf:
            absolute = max(up * step, bias + down * step)
        else:
            absolute = bias + max(up, down) * step * d ** (1 / self.p)
        if self.xi is None:
            relative = bias**2 + self._variance(d) / phi**2
        else:
            relative = (bias + max(up, down) * step * math.sqrt(d) * self._norm_ratio(d)) ** 2
            if self.p == math.inf and phi * down >= 0.5:
                # No entry's error exceeds the entry, and the largest is only shrunk.
                relative = min(relative, 1 - (1 - bias**2) / d)
        return Guarantee(False, relative, absolute, self.p)
