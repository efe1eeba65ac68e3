"""The data sets of the benchmarks."""
