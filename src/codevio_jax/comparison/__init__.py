"""Recordings, settings and other systems side by side: `codevio compare`."""
