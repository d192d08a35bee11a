"""``guide="auto"``: plain cloning where that finds the highest phase, and a guide where not.

1. Plain cloning runs as asked, and meanwhile small populations race from other starts (`look`).
2. Where it only drifts, the lengths that the user left open grow (`summary`).
3. Where the race or its own variance puts it in doubt, `estimate`'s search finds psi roughly. If
   plain cloning disagrees, it is repeated in the phase and under the guide of that search.
4. What still disagrees, and what the search could not settle, is refused (`choice`).
"""
