"""MSE estimators, wrapped round any estimator."""
