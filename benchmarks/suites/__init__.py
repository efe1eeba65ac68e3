"""The suites. None imports another."""
