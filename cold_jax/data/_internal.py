"""What other rooms may use of this one besides its public names."""

from cold_jax.data._dataset import Reading
from cold_jax.data._edges import read_edges
from cold_jax.data._files import Spelled, read_alike, read_together
from cold_jax.data._schema import Schema, Source, TableSchema, from_json, to_json

__all__ = [
    "Reading",
    "Schema",
    "Source",
    "Spelled",
    "TableSchema",
    "from_json",
    "read_alike",
    "read_edges",
    "read_together",
    "to_json",
]
