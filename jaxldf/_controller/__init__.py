"""What `estimate` does next, as pure functions of what it has measured. Nothing here needs JAX.

    while actions := decide.next_actions(search, goal, seconds_left):
        search = decide.updated(search, goal, [(x, sampler.perform(x)) for x in actions])
    answer = conclude.conclusion(search, goal)

Start at `decide`. docs/method.md states the whole method.
"""
