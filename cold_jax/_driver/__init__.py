"""Runs any method: the compiled loop, stopping, history, checkpoints and the result."""
