"""What several detectors read from a segment."""
