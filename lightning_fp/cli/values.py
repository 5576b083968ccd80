"""Flags' values that several verbs share."""

from lightning_fp.support.errors import InputError


def strengths(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.strip("[] ").split(",")]
    except ValueError:
        raise InputError(f"--noise must be one number or three, not {text!r}") from None
