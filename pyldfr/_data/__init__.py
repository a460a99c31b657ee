"""frame -> visits: the user's columns as numbers, and the coding that turns results back."""
