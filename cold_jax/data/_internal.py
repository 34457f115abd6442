"""What other rooms may use of this one besides its public names."""

from cold_jax.data._edges import read_edges

__all__ = ["read_edges"]
