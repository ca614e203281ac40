"""Text in formulas and in data must be spelled alike to compare equal."""

import re
import unicodedata

INVISIBLE = "\u200b\u2060\ufeff"


def label(text: str) -> str:
    """One spelling for text that looks the same: single plain spaces, and accents joined to their letters."""
    return unicodedata.normalize("NFC", " ".join(re.sub(f"[{INVISIBLE}]", "", text).split()))
