"""Linkages in which the link is the event."""
