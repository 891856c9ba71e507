"""Observation noise."""
