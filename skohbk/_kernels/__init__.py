"""Compiled arithmetic. Kernels read and write named fields, and decide nothing."""
