"""Where the link is the event: a missed link looks like no event, and a false link like one."""
