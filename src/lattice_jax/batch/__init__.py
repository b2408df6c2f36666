"""Chunks, devices, scans and sweeps."""
