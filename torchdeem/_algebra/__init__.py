"""The building blocks: each known method once, on plain tensors, with no knowledge of a fit."""
