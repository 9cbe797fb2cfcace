"""Fitting: starts, the EM loop and the choice among candidates."""
