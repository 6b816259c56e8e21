"""Solves batches of small prox problems from function values alone."""
