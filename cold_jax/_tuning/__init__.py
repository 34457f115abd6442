"""Chooses parameters, by estimates or by search, and hands the run to the driver."""
