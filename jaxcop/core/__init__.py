"""What every model and estimator is built from."""
