"""The follow-ups that a person may truly have had, where the link is the event."""
