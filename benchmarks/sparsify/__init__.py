"""`Sparsifier` beside its peers, with the same epochs and the same number of trials for all."""
