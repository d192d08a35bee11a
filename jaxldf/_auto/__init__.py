"""``guide="auto"``: plain cloning where that finds the highest phase, and a guide where not.

1. Plain cloning runs as asked. Meanwhile small populations run from other starts, to see whether
   any of them grows faster (`screening`, and `_race`).
2. Where the sweep only drifts (`summary`), it is repeated with the lengths that the user left open
   multiplied by a factor, the *stretch*.
3. Where the screening or its own variance puts it in doubt, `estimate`'s search finds psi roughly.
   If plain cloning disagrees, it is repeated in the phase and under the guide of that search.
4. What still disagrees, and what the search could not settle, is refused (`choice`).
"""
