import numpy as np
import pytest

from fusionbed.model.draws import BLOCK_STEPS, GROUP_RUNS, Draws


def every_kind(runs, step, seed=7, owner="s1"):
    draws = Draws(seed, owner, runs)
    draws.step = step
    return np.vstack([draws.uniform("loss"), draws.normal("sensor", 3), draws.gamma("fading", 0.5, 2)])


@pytest.mark.parametrize("step", [0, BLOCK_STEPS - 1, 7 * BLOCK_STEPS + 3])
@pytest.mark.parametrize(
    "runs", [range(1), range(1, 2), range(255, 256), range(256, 257), range(599, 600), range(100, 530)]
)
def test_a_run_draws_the_same_in_any_batch(runs, step):
    assert np.array_equal(every_kind(runs, step), every_kind(range(600), step)[:, runs.start : runs.stop])


def test_streams_are_uncorrelated_across_seeds_owners_groups_and_blocks():
    runs = 40 * GROUP_RUNS
    streams = np.vstack(
        [
            every_kind(range(runs), 0),
            every_kind(range(runs), 1),
            every_kind(range(runs), BLOCK_STEPS),
            every_kind(range(GROUP_RUNS, GROUP_RUNS + runs), 0),
            every_kind(range(runs), 0, seed=8),
            every_kind(range(runs), 0, owner="s2"),
        ]
    )
    assert np.abs(np.corrcoef(streams) - np.eye(len(streams))).max() < 4.5 / np.sqrt(runs)
