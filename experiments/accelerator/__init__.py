"""Check cold-jax's answers, speed and memory on the device that JAX finds."""
