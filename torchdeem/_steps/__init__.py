"""The E- and M-steps: pure functions, batched over candidates, that never see a data source."""
