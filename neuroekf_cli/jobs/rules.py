"""`--require` and `--keep`: a score, a comparison and a number."""

from __future__ import annotations

import operator
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from neuroekf_cli.errors import NeuroEKFError, SettingError, missing_extra
from neuroekf_cli.scoring import dnsmos, metrics

_COMPARISONS = {
    ">=": operator.ge,
    "<=": operator.le,
    ">": operator.gt,
    "<": operator.lt,
    "==": operator.eq,
}
_RULE = re.compile(r"\s*(\w+)\s*([<>]=?|==)\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*")
_AS_TYPESET = str.maketrans({"≥": ">=", "≤": "<=", "−": "-"})


class Rule(NamedTuple):
    key: str
    comparison: str
    bound: float

    @classmethod
    def parse(cls, flag: str, text: str, keys: Sequence[str], with_dnsmos: bool) -> Rule:
        match = _RULE.fullmatch(text.translate(_AS_TYPESET))
        if not match:
            raise SettingError(
                f"{flag} {text!r} will not do. Write it like 'si_sdr>=12', in quotes."
            )
        key = match[1]
        if key not in keys:
            raise SettingError(f"{flag}: these files give no {key}. They give: {', '.join(keys)}.")
        if key.startswith("pesq") and not metrics.has_pesq():
            raise NeuroEKFError(missing_extra("metrics", "PESQ"))
        if key.startswith("dnsmos") and not with_dnsmos:
            raise SettingError(f"{flag} asks for {key}, and --no-dnsmos leaves it out. Drop one.")
        if key.startswith("dnsmos") and not dnsmos.available():
            raise NeuroEKFError(missing_extra("mos", "DNSMOS"))
        return cls(key, match[2], float(match[3]))

    def __str__(self) -> str:
        return f"{self.key}{self.comparison}{self.bound:.15g}"

    def holds(self, scores: Mapping[str, Any]) -> bool:
        """Never for a score that could not be had."""
        value = scores[self.key]
        return value is not None and _COMPARISONS[self.comparison](value, self.bound)
