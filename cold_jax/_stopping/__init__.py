"""When a run ends and what the user is told: the observer, the tests on its readings, and the advice."""
