"""What a regularizer is reduced to, and how its prox is then taken. Nothing here is public."""
