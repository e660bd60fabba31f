"""Reuse what an earlier run computed from the same inputs."""
