"""The search: starts, then EM, then one selection. `driver.fit` is the way in."""
