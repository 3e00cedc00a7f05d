"""Messages in the terms of the R package, whose arguments and functions have other names than Python's."""

import re

# Each pair is a pattern in Python's terms, and its replacement in R's. They are applied in this order.
_TERMS = [
    # Arguments that have other names or forms.
    (r"\bn_(?:resamples|simulations)\b", "nsim"),
    (r"\brng, unless it is a NumPy Generator,", "seed"),
    (r"\bits seed as rng\b", "its seed"),
    (r"\bn_agq\b", "nAGQ"),
    (r"\bzi=\"(~[^\"]*)\"", r"ziformula=\1"),
    (r"\bzi=", "ziformula="),
    (r"\bmethod=(\"(?:percentile|basic|normal|bca?|studentized|calibrated)\")", r"type=\1"),
    (r"\binterval method\b", "type"),
    (r"\. For mle or statistic, give scheme=Parametric\(simulate\)", ""),
    (r"scheme=fr\.Stratified\(([^)]*)\)", r"strata=\1"),
    (r"^by\b", "strata"),
    (r"^length\b", "block_length"),
    # Advice that differs, or does not apply.
    (r"\bgive bounds\b", "give lower and upper"),
    (r"\bGive bounds that keep\b", "Give a lower and an upper that keep"),
    (r"\breturn -inf\b", "return -Inf"),
    (r"\blmer, glmer, gev and extend\.regression, and for those from R that have\b", "fp_gev, and for those that have"),
    (r" to derived= or band\b", " to derived="),
    (r", or with the gamma family of fingerprint_rs\.glmer", ""),
    # Python's dicts, lists and quotation marks.
    (r"\bat=\{'([^']*)': \.\.\.\}", r"at=list(\1 = ...)"),
    (r"\{'(\w+)': \[([^\]]*)\]\}", r"list(\1 = c(\2))"),
    (r"\{'(\w+)': ([^}]*)\}", r"c(\1 = \2)"),
    (r"\b(scheme|clusters|method|checkpoint)='([^']*)'", r'\1="\2"'),
]


def in_r_terms(message: str) -> str:
    """Reword a message so that it has R's name for each thing that it calls by Python's."""
    for pattern, replacement in _TERMS:
        message = re.sub(pattern, replacement, message)
    return message
