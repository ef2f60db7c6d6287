"""Maximum likelihood for one QA Gaussian, and for mixtures."""
