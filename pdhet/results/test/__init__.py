"""The tables, plots and sentences of `HetResult` and `HetResults`."""
