"""The law of reported matrices, each with its own sample size and gaps."""
