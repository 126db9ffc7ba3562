"""Bad input raises a ValueError that names the argument."""

import pytest
import torch

from torch_siamp import SIAMP, MarkovActivity, MMSEDenoiser, SoftThresholdDenoiser


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y, g: (y.mT, g), r"received must have shape \(\.\.\., J, L, M\) with L = 48"),
        (lambda y, g: (y[0, 0], g), "received must have shape"),
        (lambda y, g: (y[:, :0], g), "received is empty"),
        (lambda y, g: (y * torch.nan, g), "received holds NaN"),
        (lambda y, g: (y / 0, g), "received holds NaN or infinite"),
        (lambda y, g: (y.real.half(), g), "received cannot be torch.float16"),
        (lambda y, g: ("signal.mat", g), "received must be a numeric array"),
        (lambda y, g: (y, None), "path_gain is missing.*SoftThresholdDenoiser"),
        (lambda y, g: (y, 10 * g.log10()), "path_gain has negative values.*dB"),
        (lambda y, g: (y, g * torch.inf), "path_gain holds NaN"),
        (lambda y, g: (y, g[:, 1:]), "path_gain must hold one gain a device"),
        (lambda y, g: (y[0], g), "path_gain must hold one gain a device"),
        (lambda y, g: (y, g * 1j), "path_gain must be real"),
    ],
)
def test_bad_calls(problem, change, message):
    p = problem()
    with pytest.raises(ValueError, match=message):
        p.net()(*change(p.received, p.path_gain))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layers": 0}, "num_layers"),
        ({"side_information": "smoth"}, "did you mean 'smooth'"),
        ({"damping": 1}, "damping"),
        ({"damping": "auto"}, "damping"),
        ({"onsager": "full"}, "onsager"),
        ({"false_alarm": 0}, "false_alarm"),
        ({"threshold": -1.0}, "threshold"),
        ({"tolerance": 0}, "tolerance"),
        ({"window": 1}, "window"),
        ({"rescue": -1}, "rescue"),
        ({"trainable": ["steps"]}, "did you mean 'step'"),
        ({"trainable": ["thresholds"]}, "with MMSEDenoiser"),
        ({"iteration": "oamp"}, "orthogonal rows"),
        ({"denoiser": MMSEDenoiser}, "Denoiser instance"),
        ({"denoiser": SoftThresholdDenoiser(), "detector": "posterior"}, "likelihood"),
    ],
)
def test_bad_settings(problem, options, message):
    with pytest.raises(ValueError, match=message):
        problem().net(**options)


@pytest.mark.parametrize(
    ("pilots", "message"),
    [
        (torch.ones(5), r"pilots must have shape \(L, N\)"),
        (torch.full((3, 5), torch.nan), "pilots holds NaN"),
        (torch.eye(3, 5), "pilots column 3 is all zero"),
        (torch.ones(3, 5, dtype=torch.bfloat16), "pilots cannot be torch.bfloat16"),
    ],
)
def test_bad_pilots(pilots, message):
    with pytest.raises(ValueError, match=message):
        SIAMP(pilots, MMSEDenoiser(), MarkovActivity())


def test_bad_streaming_and_truth(problem):
    p = problem()
    _, state = p.net().step(p.received[:, 0], None, p.path_gain)
    with pytest.raises(ValueError, match="state must come from"):
        p.net().step(p.received[0, 0], state, p.path_gain[0])
    with pytest.raises(ValueError, match="needs later blocks"):
        p.net(side_information="smooth").step(p.received[:, 0], None, p.path_gain)
    with pytest.raises(ValueError, match="chunks may differ only in J"):
        list(p.net().stream([p.received, p.received[0]], p.path_gain))
    with pytest.raises(ValueError, match="true_active and"):
        p.net(side_information="perfect")(p.received, p.path_gain)
    with pytest.raises(ValueError, match="true_active must have shape"):
        p.net(side_information="perfect")(p.received, p.path_gain, true_active=p.active[:, 1:])
    with pytest.raises(ValueError, match="activity has rates of shape"):
        SIAMP(p.pilots, MMSEDenoiser(), MarkovActivity([0.1] * 7, 0.5))(p.received, p.path_gain)
