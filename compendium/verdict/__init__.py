"""The verdict: what the paper says, what the stored runs measure, and whether it held.

Every number and every verdict is computed from the experiments' metrics. The thresholds are ours.
"""

from compendium.verdict.page import EXPERIMENTS, verdict

__all__ = ["EXPERIMENTS", "verdict"]
