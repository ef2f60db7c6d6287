"""What a model writes into its trace about itself. Each writer stands beside its reader."""
