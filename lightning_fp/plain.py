"""The type of what files, configs and Lightning hold, whose keys are checked when they are read."""

from typing import Any

PlainDict = dict[str, Any]
