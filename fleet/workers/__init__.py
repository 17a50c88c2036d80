"""What happens to stored telemetry: measuring, diagnosing, and the schedule."""
