"""Prepare: from the drawn rows to the one record that a search sees."""
