"""The model check, in brief. `python -m tools.modelcheck` runs it for long."""

import pytest

from tools.modelcheck.trial import Trial


@pytest.mark.parametrize(
    ("on_disk", "eviction"),
    [(False, "lru"), (True, "lru"), pytest.param(True, "adaptive", marks=pytest.mark.slow)],
)
async def test_a_node_is_true_to_the_model(tmp_path, on_disk, eviction, pytestconfig):
    workers = pytestconfig.option.workers
    trial = Trial(tmp_path, seed=1, on_disk=on_disk, eviction=eviction, workers=workers)
    await trial.run()
    assert not trial.model.faults
    counts = trial.model.counts
    kinds = "hits", "departures", "mischiefs", "purges", "requests over HTTP/2"
    assert min(counts[kind] for kind in kinds) > 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("defence", "fault"),
    [
        ("clean-connections", "a 200 answered no request"),
        ("collection", "memory was not given back"),
    ],
)
async def test_the_check_notices_a_defence_that_is_taken_out(tmp_path, defence, fault):
    trial = Trial(tmp_path, seed=1, on_disk=False, without=defence)
    await trial.run()
    assert fault in trial.model.faults
