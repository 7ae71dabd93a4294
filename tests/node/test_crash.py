from tools.crash import Trial


async def test_kills_under_load_serve_no_wrong_byte_and_hold_the_budget(tmp_path, pytestconfig):
    trial = Trial(tmp_path, seed=1, workers=pytestconfig.option.workers)
    await trial.run(kills=4)
    assert trial.passed, (trial.counts, trial.fullest)
