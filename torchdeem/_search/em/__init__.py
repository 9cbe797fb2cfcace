"""EM over the public steps of `torchdeem.nn`, on a source of any number of chunks and ranks."""
