"""Code shared by the regressors that estimate their own error."""
