"""Time and peak memory, beside peers in the same run. Our penalties are given as values only."""
