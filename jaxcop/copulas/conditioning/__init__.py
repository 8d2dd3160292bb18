"""The law of some variables given any others, for every copula and joint distribution."""
