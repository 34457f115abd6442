"""Runs any method: the compiled loop, the host's loop around it, history and progress."""
