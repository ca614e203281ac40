"""The records of survival models, whose response is a follow-up: a time, an event, and perhaps an entry."""
