"""A model: its learners, how it is built, which solver answers, and its error bars."""
