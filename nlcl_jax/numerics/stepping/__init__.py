"""The time loop: its schedule, its body, and the ways to drive it."""
