"""What the regressors that know their own error share."""
