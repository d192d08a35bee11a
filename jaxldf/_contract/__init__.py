"""What a kind of process provides, and all that the drivers know of it."""

from jaxldf._contract.build import (
    FatalSlip,
    Origin,
    blank_states,
    extreme_starts,
    opposite_start,
    pace_of,
    refusal_for,
    warn_of,
)
from jaxldf._contract.function import (
    Function,
    example_key,
    is_key,
    numeric,
    returning_floats,
    unlist,
)
from jaxldf._contract.graph import (
    MAX_DEPTH,
    MAX_MOVES,
    MAX_STATES,
    StateGraph,
    TooManyStates,
    reached,
)
from jaxldf._contract.guides import FORMS, Family, Flat, Form, Given, Problem, Wishes
from jaxldf._contract.identity import Identity, sector_of
from jaxldf._contract.operations import draws_in, rewritten, with_quick_sines
from jaxldf._contract.process import (
    SPREAD,
    Pace,
    Process,
    Start,
    longest_time,
    require_known,
    require_observable,
    require_process,
    state_size,
    typical_time,
)
from jaxldf._contract.score import Outcome, Score
from jaxldf._contract.ventures import HUGE, Ventures, pays_ever_better
