"""log Z of the QA Gaussian: its integration rules, and smooth forms for learned parameters."""
