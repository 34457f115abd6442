"""Define DQOA, a primal-dual method with compression."""

from typing import NamedTuple

import jax

from cold_jax._comm.nodes import Nodes
from cold_jax._utils import platforms
from cold_jax._utils.module import Scalar
from cold_jax.compressors import Compressor
from cold_jax.methods._base import Defaults, Facts, Method, Reusable, Traits, positive
from cold_jax.methods._step_sizes import dual_gain, gradient_step, memory_rate
from cold_jax.methods._steps import CompensatedSum, zero_sum


class State(NamedTuple):
    x: jax.Array
    z: CompensatedSum
    memory: jax.Array


class DQOA(Method):
    """DQOA is an exact primal-dual method that compresses the difference between each iterate and a memory H.

        X −= η(G − Z);  q = Q(X − H);  Z −= θ(I − W)(H + q);  H += αq

    Its authors draw q separately for each edge and for H. Here one draw serves all, so a node sends one message.

    Args:
        compressor: The compressor Q.
        eta: The gradient step η.
        theta: The dual step θ.
        alpha: The share α of each message that the memory keeps.

    Examples:
        >>> import numpy as np, cold_jax as cj
        >>> problem = cj.Problem(lambda x, centre: (x - centre) ** 2, 0.0, np.arange(5.0))
        >>> print(f"{cj.solve(problem, cj.networks.ring(5), cj.DQOA(cj.compressors.C1)).params:.3f}")
        2.000

    References:
        Kovalev, Koloskova, Jaggi, Richtárik and Stich, "A Linearly Convergent Algorithm for Decentralized
        Optimization: Sending Less Bits for Free!", 2021, option B.
    """

    compressor: Compressor
    eta: Scalar = positive()
    theta: Scalar = positive()
    alpha: Scalar = positive()

    def defaults(self, facts: Facts) -> Defaults:
        eta = gradient_step(self.eta, facts)
        alpha = memory_rate(facts, self.compressor)
        # Only the loss damps this method's oscillation, so it bears less noise than LEAD.
        gain = dual_gain(facts, self.compressor, alpha) / (1 + 10 * alpha * facts.error(self.compressor))
        return {"eta": eta, "theta": gain / eta, "alpha": alpha}

    def _traits(self) -> Traits:
        return Traits(
            for_fixed_levels="Dyna-COLD",
            fault_warning=(
                "Only the loss damps DQOA, and links that come and go can make it swing without end. Use COLD or LEAD."
            ),
            reusable=Reusable(duals=lambda state: (state.z.value, -1), estimate="memory"),
        )

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(x, zero_sum(x), nodes.zeros_with_halo(x))

    def step(self, state: State, nodes: Nodes) -> State:
        x = state.x - self.eta * (nodes.gradient(state.x) - state.z.value)
        q = nodes.broadcast(x - nodes.own(state.memory), self.compressor)
        z = state.z.plus(-self.theta * nodes.disagreement(state.memory + q))
        memory = state.memory + platforms.unfused_product(self.alpha, q)
        return State(x, z, memory)
