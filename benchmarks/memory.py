"""Resident memory of each process of a live run, early and late in 200,000 steps."""

import psutil
from measure import machine, print_table, ratio

import fusionbed

STEPS = 200_000
MARKS = (20_000, 100_000, 195_000)
ROLES = {"fusionbed.fusion_center": "fusion center", "fusionbed.node": "node", "fusionbed.broker": "broker"}


def resident():
    sizes = {"launcher": psutil.Process().memory_info().rss}
    for child in psutil.Process().children():
        role = next(ROLES[word] for word in child.cmdline() if word in ROLES)
        family = [child, *child.children()]
        sizes[role] = max(sizes.get(role, 0), sum(process.memory_info().rss for process in family))
    return sizes


if __name__ == "__main__":
    print(machine("numpy"))
    samples = []

    def look(done, _):
        if len(samples) < len(MARKS) and done >= MARKS[len(samples)]:
            samples.append(resident())

    fusionbed.run(fusionbed.load("chen", steps=STEPS), progress=look)
    print_table(
        "Resident memory (MB) of a lockstep run of `chen`",
        ("process", *(f"step {mark:,}" for mark in MARKS), "last to first"),
        (
            (role, *(f"{sample[role] / 1e6:.1f}" for sample in samples), ratio(samples[-1][role] / first))
            for role, first in samples[0].items()
        ),
    )
