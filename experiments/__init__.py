"""Evaluations and benchmarks, each run as `python -m experiments.NAME` from a clone."""
