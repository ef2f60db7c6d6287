"""The QA Gaussian law, without PyMC."""
