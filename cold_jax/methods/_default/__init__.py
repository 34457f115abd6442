"""The parts of the default methods, AutoCOLD and FastGossip."""
