"""Running pure functions on the hardware at hand. It knows no statistics."""
