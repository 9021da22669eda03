"""Kriging as GPyTorch and BoTorch see it: modules, state, posterior and sample paths."""
