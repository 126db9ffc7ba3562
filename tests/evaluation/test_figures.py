from functools import partial

import pytest

from torch_siamp.evaluation import Experiment, figures, monte_carlo, reproduce
from torch_siamp.io.presets import preset_names, read_preset


def test_the_ten_figures_name_receivers_and_lengths_that_their_experiments_have():
    assert len(preset_names("figures")) == 10
    for name in preset_names("figures")[2:]:
        figure = read_preset("figures", name)
        experiment = Experiment.load(figure["experiment"])
        assert {curve["receiver"] for curve in figure["curves"]} <= set(experiment.receivers)
        assert (
            figure.get("pilot_length", experiment.scenario.pilot_length) in experiment.sweep["pilot_length"]
        )


def test_figures_share_a_run_and_are_redrawn_from_it(tmp_path, monkeypatch, device):
    (tmp_path / "run.yaml").write_text(
        "scenario: {devices: 100, blocks: 2}\nsweep: {pilot_length: [15, 20]}\nreceivers: {SI: {layers: 5}}\n"
    )
    common = "title: t\nexperiment: run.yaml\ncurves: [{receiver: SI, block: 2}]\n"
    (tmp_path / "nmse.yaml").write_text(common)
    (tmp_path / "detection.yaml").write_text(common + "pilot_length: 20\n")
    names = ["denoiser-soft", "denoiser-mmse", tmp_path / "nmse.yaml"]
    with monkeypatch.context() as patch:
        patch.setattr(figures, "save_figure", partial(figures.save_figure, suffixes=[".png"]))
        written = reproduce(names, tmp_path / "out", quick=True, device=device, progress=False)
    monkeypatch.setattr(monte_carlo, "_count", None)
    written += reproduce([tmp_path / "detection.yaml"], tmp_path / "out", quick=True, progress=False)
    assert [path.read_bytes()[:4] for path in written] == [b"\x89PNG"] * 4 + [b"%PDF"]
    with pytest.raises(ValueError, match="did you mean 'nmse-soft-m1'"):
        reproduce(["nmse-sof-m1"], tmp_path / "out")
