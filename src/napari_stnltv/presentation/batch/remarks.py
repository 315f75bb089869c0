"""Which warnings cast doubt on a result, and which only say what to expect of it.

Results and tables store warnings as text, so they are told apart by their words.
"""

import re

# These come with every file of some microscopes, and would hide the few files that went wrong.
# Any other warning is a doubt, so that a new or reworded one errs on the safe side.
_REMARK = re.compile(
    r"too coarse for deconvolution to resolve more between them"
    r"|^Every channel is bright-field"
    r"|it does not name its spinning disc"
    r"|its channels are the steps of an excitation scan"
    r"|times the work\. Allow more memory"
)


def is_remark(warning: str) -> bool:
    return bool(_REMARK.search(warning))
