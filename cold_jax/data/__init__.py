"""Loaders and splits."""

from cold_jax.data._dataset import Dataset
from cold_jax.data._files import load, read
from cold_jax.data._mnist import load_mnist
from cold_jax.data._splits import split_by_label, split_dirichlet, split_randomly
from cold_jax.data._tfds import load_tfds

__all__ = ["Dataset", "load", "load_mnist", "load_tfds", "read", "split_by_label", "split_dirichlet", "split_randomly"]
