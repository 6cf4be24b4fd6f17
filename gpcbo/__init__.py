"""Global optimisation over functions, without gradients."""
