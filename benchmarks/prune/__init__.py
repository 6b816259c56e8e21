"""Compares `sparsify.prune` with other ways to prune a trained model without training it."""
