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
    def of(cls, text: str) -> Rule:
        """From text that is known to be a rule, such as one in a result."""
        match = _RULE.fullmatch(text.translate(_AS_TYPESET))
        assert match
        return cls(match[1], match[2], float(match[3]))

    @classmethod
    def parse(cls, flag: str, text: str, keys: Sequence[str], with_dnsmos: bool) -> Rule:
        if not _RULE.fullmatch(text.translate(_AS_TYPESET)):
            raise SettingError(
                f"{flag} {text!r} will not do. Write it like 'si_sdr>=12', in quotes."
            )
        rule = cls.of(text)
        key = rule.key
        if key not in keys:
            raise SettingError(f"{flag}: these files give no {key}. They give: {', '.join(keys)}.")
        if key.startswith("pesq") and not metrics.has_pesq():
            raise NeuroEKFError(missing_extra("metrics", "PESQ"))
        if key.startswith("dnsmos") and not with_dnsmos:
            raise SettingError(f"{flag} asks for {key}, and --no-dnsmos leaves it out. Drop one.")
        if key.startswith("dnsmos") and not dnsmos.available():
            raise NeuroEKFError(missing_extra("mos", "DNSMOS"))
        return rule

    def __str__(self) -> str:
        return f"{self.key}{self.comparison}{self.bound:.15g}"

    def holds(self, scores: Mapping[str, Any]) -> bool:
        """Never for a score that could not be had."""
        value = scores[self.key]
        return value is not None and _COMPARISONS[self.comparison](value, self.bound)
