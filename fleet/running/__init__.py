"""The installation itself: its home, settings, services, queues, logs and health."""
