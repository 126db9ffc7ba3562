"""Results and progress of every stored version."""

import math
import shutil

import pytest

from torch_siamp.evaluation import Experiment, Results, evaluate


@pytest.mark.parametrize("version", [1, 2])
def test_a_run_resumes_to_its_stored_result_and_a_finished_one_is_left_alone(data, tmp_path, version, device):
    experiment, finished = (
        Experiment.load(data / "stored/experiment-v1.yaml"),
        f"stored/results-v{version}.json",
    )
    shutil.copyfile(data / f"stored/progress-v{version}.npz", tmp_path / "run.partial.npz")
    resumed, stored = (
        evaluate(experiment, tmp_path / "run.json", device=device),
        Results.load(data / finished),
    )
    for name in ("p_md", "p_md_statistic", "median_nmse_db"):
        for block in (None, 2):
            expected = stored.metric("SI", name, block=block)
            assert resumed.metric("SI", name, block=block) == pytest.approx(expected, rel=1e-3)
    assert resumed.seconds_per_block("SI") > 0
    assert math.isnan(stored.seconds_per_block("SI")) == (version == 1)

    shutil.copyfile(data / finished, tmp_path / "done.json")
    assert evaluate(experiment, tmp_path / "done.json") == stored
    assert (tmp_path / "done.json").read_bytes() == (data / finished).read_bytes()
