"""Methods: each is a step from one swarm state to the next."""
