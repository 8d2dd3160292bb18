"""GARCH and GJR models, with an optional ARMA or in-mean term."""
