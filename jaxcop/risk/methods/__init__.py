"""The ways of making a day's scenarios."""
