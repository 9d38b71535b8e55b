"""What detectors and trajectories say about a road, before any model."""
