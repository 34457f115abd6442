"""The `cold-jax` command."""
