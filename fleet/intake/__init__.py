"""The ways in for telemetry: uploads, corrections to how they were read, and the demo."""
