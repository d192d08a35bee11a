"""What a kind of process provides, and all that the drivers know of it."""

from jaxldf._contract.build import (
    FatalMistake,
    blank_states,
    extreme_starts,
    refusal_for,
    time_scales_of,
    warn_of,
)
from jaxldf._contract.case import Case, Origin
from jaxldf._contract.graph import (
    MAX_DEPTH,
    MAX_MOVES,
    MAX_STATES,
    StateGraph,
    TooManyStates,
    reached,
)
from jaxldf._contract.guides import (
    LOG_H_TYPES,
    Ansatz,
    AnsatzOptions,
    FitProblem,
    Flat,
    Given,
    LogH,
)
from jaxldf._contract.process import (
    SPREAD,
    ExtremeState,
    Process,
    TimeScales,
    longest_time,
    require_known,
    require_observable,
    require_process,
    state_size,
    typical_time,
)
from jaxldf._contract.score import RunMeans, Score
from jaxldf._contract.tail_bounds import HUGE, TailBounds, pays_ever_better
from jaxldf._contract.tilt import tilt, tilted_excess, tilted_rate
from jaxldf._jax.function import (
    Function,
    example_key,
    is_key,
    numeric,
    returning_floats,
    unlist,
)
from jaxldf._jax.operations import with_quick_sines
