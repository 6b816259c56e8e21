"""Finds the terms of a plain function by watching the torch operations that it runs."""
