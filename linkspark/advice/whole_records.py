"""What must be refused or said where more than the response came by the link."""

from linkspark.errors import InputError
from linkspark.methods.workbench import Linkage

LITTLE_EVIDENCE = (
    "Block totals and safe matches were not asked for the rate: they tell it only where the response alone came by "
    "the link."
)


def refuse_for_whole_records(linkage: Linkage, repair: str, refit: bool) -> None:
    if not linkage.brings_records:
        return
    why = "only where the response alone came by the link, and here linked_columns, or from_splink, says otherwise"
    if linkage.ties:
        raise InputError(f'mismatch_rate = "ties" leaves only block totals to go on. They serve {why}.')
    if refit or repair not in ("cautious", "none"):
        raise InputError(f"Links are repaired {why}. They are still flagged. Leave out repair and refit.")
