"""The parts of MomentumSearchCV."""
