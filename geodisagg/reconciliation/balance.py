"""How the allocated hectares compare with the published ones, in a sentence."""

import pandas as pd

from geodisagg.errors import counted

_MET_HA = 0.005  # less than the sentence shows


def describe_balance(balance: pd.DataFrame) -> str:
    """A total that was relaxed, or moved within its standard error, does not count as met."""
    gap = (balance["allocated_ha"] - balance["target_ha"]).abs()
    totals, moved = counted(len(balance), "total"), (gap > _MET_HA).sum()
    if not moved:
        return f"{totals}, all met within {gap.max():,.2f} ha."
    return f"{totals}: {len(balance) - moved:,} met, {moved:,} moved by up to {gap.max():,.2f} ha."
