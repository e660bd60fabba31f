"""The largest study that is accepted. All of Europe at 100 m is well inside each limit."""

from geodisagg.errors import InputError

LIMITS = {"grid cells": 20_000_000_000, "units": 20_000_000, "classes": 500}


def refuse_beyond_limit(what: str, count: float, remedy: str) -> None:
    if count > LIMITS[what]:
        raise InputError(
            f"The study would have about {count:,.0f} {what}, past the limit of "
            f"{LIMITS[what]:,}. {remedy}"
        )
