"""The one door to the solver, `Model`, and what stands behind it."""
