"""What a report says of a campaign that was estimated with a signature."""

from testbed.comparison.results import Results
from testbed.digits import significant

#: By `PointResult.signature_fault`. The warnings give the evidence and the remedy.
FAULT_MEANINGS = {
    "too-coarse": "the signature's step is too coarse to interpolate",
    "outside-span": "the direction is outside the signature's span",
    "moved": "the echo is not the signature's, as when the object has moved",
    "unsteady": "the echo changes from look to look, which a signature cannot follow",
    "channels-changed": "the channels' phases are not as the signature has them",
}
_TOLD = (
    " The bound is for an estimator that is told this object's measured signature, and holds only "
    "while the object and the room stay as they were."
)


def has_signature(results: Results) -> bool:
    return any(point.bound_model == "signature" for point in results.points)


def no_direction(results: Results) -> str | None:
    """Why no direction is given, where the signature is the reason."""
    faults = dict.fromkeys(p.signature_fault for p in results.points if p.signature_fault)
    reasons = ", and ".join(FAULT_MEANINGS[fault] for fault in faults)
    return f"No direction is given, as {reasons}." if faults else None


def what_was_told(results: Results) -> str:
    """Sentences to follow the answer, with the error beside the paper's bound."""
    judged = [p for p in results.points if p.bound_model == "signature" and p.ratio is not None]
    ratios = [
        p.error_deg / p.paper_bound_deg
        for p in judged
        if p.error_deg and p.paper_bound_deg and not p.signature_fault
    ]
    ends = (min(ratios), max(ratios)) if ratios else ()
    span = " to ".join(dict.fromkeys(map(significant, ends)))
    beside = f" The error is {span} times the paper's bound, which also knows the reflectivities."
    return beside * bool(span) + _TOLD * bool(judged)
