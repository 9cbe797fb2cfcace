"""What starts, EM and selection all need to know about the sample."""
