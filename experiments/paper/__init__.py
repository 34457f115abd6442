"""The evaluation of the paper: tuning, its three figures and the numbers behind them."""
