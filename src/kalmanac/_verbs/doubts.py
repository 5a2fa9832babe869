"""Putting the core's doubts about an answer into words."""

from .._model.model import Model
from .._warnings import AccuracyWarning, warn

# In the order of ka_doubt_kind.
REASONS = (
    "whether the data determine the flat state {state} hangs on rounding: by {place} they have seen it only as faintly "
    "as that, so it is taken for unknown. Drop it if it repeats other states, or give it a proper prior",
    "the data up to {place} barely determine the flat state {state}, so what is estimated from those data may have "
    "fewer than six correct digits. Give it a proper prior, or centre and scale its regressor",
    "at {place} the variance of state {state} is over 1e19 times the noise of a cell that sees it, so the results may "
    "have fewer than six correct digits. For a state of which nothing is known, use a diffuse prior",
    "by {place} exact observations have magnified the rounding in state {state} over 1e6 times, so the results hang on "
    "the data's last digits. Give obs_cov the variance that the data's own rounding has",
    "at {place} an exact observation sees state {state} after its variance has all but vanished, so what that adds "
    "hangs on rounding. Give obs_cov the variance that the data's own rounding has",
    "by {place} a filter that is given state {state} exactly magnifies it hugely, as for a moving average that "
    "is not invertible. Segments, Dask's chunks and the information form rest on that filter, so they may have fewer "
    "than six correct digits. The default verbs and a Stream have no such limit",
)
LOCKED_OUT = (
    "by {place} the gate has rejected {run} rows on end, which the model makes absurd: the filter has lost what it "
    "follows, and its estimates only coast. Pass recover= to let it find its way back, or give the model more noise"
)


def warn_of_doubt(kind: int, place: str, model: Model, state: int, is_complex: bool = False) -> None:
    if kind > len(REASONS):
        warn(LOCKED_OUT.format(place=place, run=state), AccuracyWarning)
        return
    state >>= is_complex
    name = str(state) if model.states is None else repr(model.states[state])
    warn(REASONS[kind - 1].format(state=name, place=place), AccuracyWarning)
