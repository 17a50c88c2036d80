"""A pack's capacity and wear, apart from its faults."""
