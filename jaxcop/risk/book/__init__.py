"""What is held, how it is valued, and how it is stressed."""
