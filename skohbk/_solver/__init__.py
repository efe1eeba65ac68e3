"""The solver: arrays in, arrays out. It knows nothing of scikit-learn or pandas."""
