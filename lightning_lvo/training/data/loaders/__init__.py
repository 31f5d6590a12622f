"""The trainer's loaders: which dataset is behind them, and which of its rows they draw."""
