"""Run files, and outputs that record the pipeline behind them."""
