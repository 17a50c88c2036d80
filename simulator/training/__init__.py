"""Making the networks' weights from simulated cells and strings."""
