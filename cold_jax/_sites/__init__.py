"""Run one node in each process, over encrypted links between separate owners."""
