"""Ready models, and the comparison of priors."""
