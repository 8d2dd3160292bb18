"""What a person reads about forecasts: verdicts in words, and a page that holds the evidence."""
