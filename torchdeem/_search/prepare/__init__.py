"""Prepare: from the drawn rows to centred, scaled and complete ones, free of the covariates."""
