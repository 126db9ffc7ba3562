"""`siamp simulate --model`."""

import numpy as np
import pytest

from torch_siamp import SIAMP, MMSEDenoiser, Scenario, save_model
from torch_siamp.cli import main


@pytest.mark.parametrize("stored", [True, False])
def test_a_model_brings_its_pilots_and_scenario(tmp_path, stored, capsys):
    scenario, model, out = Scenario(30, 12, 3, 2), str(tmp_path / "m.safetensors"), str(tmp_path / "d.npz")
    net = SIAMP(scenario.make_pilots(4), MMSEDenoiser(), scenario.activity, 2, trainable=["pilots"])
    net.pilots.offsets.data += 0.1
    save_model(net, model, scenario=scenario if stored else None)
    assert main(["simulate", "--model", model, "-o", out, "--set", "snr_db=100"]) == 0
    with np.load(out) as draw:
        np.testing.assert_allclose(draw["pilots"], net.pilots.matrix().detach(), atol=1e-6)
        np.testing.assert_allclose(draw["received"], draw["pilots"] @ draw["true_channels"], atol=1e-9)
        assert draw["received"].shape == ((2, 12, 3) if stored else (10, 12, 2))
    assert main(["simulate", "paper-mmse-m2", "--model", model, "-o", out]) == 1
    assert main(["simulate", "--model", "soft-m2-l450", "-o", out]) == 1
    assert "no pilots of its own" in capsys.readouterr().err
