"""The README's picture: the East model's transition, and a rare path from each side of it."""

import pathlib

import matplotlib.pyplot as plt

import jaxldf as ldf

model = ldf.models.east(n_sites=16, c=0.5)
found = ldf.curve(model, -0.03, 0.07)
print(found)

figure = plt.figure(figsize=(10, 5.2), layout="constrained")
upper, lower = figure.subfigures(2, height_ratios=(3, 2))
for ax, kind in zip(upper.subplots(1, 3), ("psi", "mean", "susceptibility"), strict=True):
    found.plot(ax, kind=kind).set_title("")
    if kind != "psi":
        ax.get_legend().remove()
upper.suptitle("The East model on a ring of 16 sites, biased by its activity")
for ax, s, phase in zip(lower.subplots(1, 2), (-0.03, 0.07), ("active", "inactive"), strict=True):
    ldf.trajectories(model, s, t_max=200, burn_in=200, guide=found.guide).plot(ax)
    ax.set_title(f"a path in the {phase} phase, s = {s}", fontsize="medium")
figure.savefig(pathlib.Path(__file__).parents[1] / "docs" / "transition.png", dpi=100)
