"""The pure functions of a spec, parameters and runs, and the solvers behind them."""
