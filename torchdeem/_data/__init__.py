"""Data sources: arrays, loaders and shards, which a fit sees only as sums over centred chunks."""
