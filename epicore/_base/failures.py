"""No member is left out of a summary in silence."""

import numpy as np
from numpy.typing import NDArray

from epicore._base.errors import EpicoreWarning, SimulationError, warn


def report_failures(ok: NDArray[np.bool_], what: str, least: int = 1) -> int:
    """Count and announce the members that are not `ok`; `least` must remain."""
    failed = int((~ok).sum())
    if failed:
        count = f"{failed:,} of {len(ok):,} {what}"
        if len(ok) - failed < least:
            raise SimulationError(f"{count}, which leaves too few: simulate one to see the cause")
        warn(f"{count}; they are left out, which may bias the result", EpicoreWarning)
    return failed
