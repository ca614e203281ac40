"""What each section says, for the page and the text summary alike."""
