"""The drawing behind `torchdeem.plot`."""
