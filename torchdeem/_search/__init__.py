"""The search: prepare a sample, try the methods, choose, and finish. `fit.fit` is the way in."""
