"""Least squares over a whole recording, with its loops closed. docs/refinement.md gives the method."""
