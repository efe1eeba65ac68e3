"""One algorithm to a file. Learners know nothing of each other; see `base.Learner`."""
