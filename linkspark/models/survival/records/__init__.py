"""Judging the links of survival models, whose response is a time, an event, and perhaps an entry."""
