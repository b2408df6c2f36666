"""The equivalent continuum and its acoustic tensor."""
