"""`torch_siamp.detect`. tests/cli has the checks that it shares with the command."""

import pickle
import re
from dataclasses import replace

import pytest
import torch

from torch_siamp import SIAMP, MarkovActivity, MMSEDenoiser, detect, layers, save_model
from torch_siamp.layers import AMPLayer

CELL = {"batch": 1, "devices": 160, "pilot_length": 48, "blocks": 4, "dtype": torch.complex64}
NAMED = {"layers": 20, "iteration": "amp", "side_information": "filter"}


def is_right(active, truth):
    return active[truth].float().mean() > 0.95 and active[~truth].float().mean() < 0.02


def test_a_sound_recording_gets_the_cheap_receiver_on_the_signal_as_it_is(problem, assert_same):
    p = problem(**CELL)
    result, notes, net = detect(p.received[0].cpu().numpy(), p.pilots, p.path_gain[0])
    plain = SIAMP(
        p.pilots,
        MMSEDenoiser(),
        MarkovActivity(),
        side_information="filter",
        detector="score",
        tolerance=0.02,
    )
    assert_same(result, plain(p.received[0], p.path_gain[0]))
    assert net.settings() == plain.settings() and len(notes) == 1 and "activity_rate" in notes[0]


def test_a_long_easy_recording_stops_its_layers_sooner_unless_told_otherwise(problem):
    p = problem(**CELL | {"blocks": 25, "pilot_length": 64})
    for given, used in ((None, 0.05), (0.02, 0.02)):
        result, _, net = detect(p.received[0], p.pilots, p.path_gain[0], as_stored=True, tolerance=given)
        assert net.tolerance == used and is_right(result.active, p.active[0])


@pytest.mark.real_device
def test_a_detection_passes_between_processes(problem):
    p = problem(**CELL)
    received = p.received[0] + p.received.abs().mean()
    found = pickle.loads(pickle.dumps(detect(received, p.pilots, p.path_gain[0], **NAMED)))
    assert torch.equal(found.net(found.repair(received), **found.known).channels, found.result.channels)


def test_unsigned_samples_with_a_late_and_a_dead_antenna_and_a_lost_block(problem):
    p = problem(**CELL | {"antennas": 4, "blocks": 6}, equal_gains=True)
    counts = torch.view_as_real(p.received[0] / p.received.abs().max() * 127).round() + 128
    received = torch.view_as_complex(counts)
    received[..., 0], received[..., 2], received[3] = 128 + 128j, received[..., 2].roll(1, 1), 0
    with pytest.warns(UserWarning) as warned:
        found = detect(received, p.pilots, p.path_gain[0], **NAMED)
    dead, zero = (str(each.message) for each in warned)
    assert "antenna 1 of 4 as dead" in dead and "all zero in block 4 of 6" in zero
    notes = " ".join(found.notes)
    assert "antenna 3 of 4 is 1 sample late" in notes and "Found a DC offset in" in notes, notes
    result, heard = found.result, [0, 1, 2, 4, 5]
    assert is_right(result.active[heard], p.active[0, heard]) and not result.active[3].any()
    assert result.missed[3] == 1 and not result.channels[..., 0].any()
    assert torch.equal(found.net(found.repair(received), **found.known).channels, result.channels[..., 1:])


def test_offsets_are_estimated_beside_a_dc_offset_and_a_weak_tone(problem):
    p = problem(**CELL | {"pilot_length": 64, "frequency_offset_hz": 400})
    tone = torch.exp(2j * torch.pi * 0.3 * torch.arange(64).unsqueeze(1))
    received = p.received[0] + p.received.abs().mean() * (3 + 0.04 * tone)
    found = detect(received, p.pilots, p.path_gain[0], side_information="filter", layers=40)
    assert is_right(found.result.active, p.active[0]), found.notes
    assert all(min(abs(tone - each) for each in found.net.layers[0].tones) < 2e-3 for tone in (0, 0.3))
    assert torch.equal(found.net(found.repair(received), **found.known).channels, found.result.channels)


def test_symbols_that_were_not_recorded_are_left_out_of_the_pilots(problem):
    p = problem(**CELL | {"pilot_length": 56})
    received = p.received[0].clone()
    received[:, [0, 28, 55]] = 0
    result, notes, net = detect(received, p.pilots, p.path_gain[0])
    assert is_right(result.active, p.active[0]) and "Left out symbols 1, 29, 56 of 56" in notes[0]
    assert net.pilots.shape[0] == 54


def test_a_noisy_antenna_gets_its_own_noise_level_or_a_warning(problem):
    p, generator = problem(**CELL | {"antennas": 4}), torch.Generator().manual_seed(0)
    received = p.received[0].clone()
    noise = torch.randn(received.shape[:-1], dtype=received.dtype, generator=generator)
    received[..., 2] += 0.3 * received.abs().mean() * noise
    found = detect(received, p.pilots, p.path_gain[0], **NAMED)
    assert is_right(found.result.active, p.active[0]) and "Antenna 3 of 4 is much" in found.notes[-1]
    with pytest.warns(UserWarning) as warned:
        detect(received, p.pilots, **NAMED)
    assert "Antenna 3 of 4 is much noisier" in str(warned[0].message)


@pytest.mark.parametrize(
    ("pilots", "iteration"), [("gaussian", "amp"), ("dft", "oamp"), ("coupled", "coupled")]
)
def test_false_alarms_that_the_receiver_is_sure_of_are_measured(problem, pilots, iteration):
    p = problem(devices=320, pilot_length=96, antennas=4, blocks=8, batch=1, pilots=pilots, equal_gains=True)
    options = NAMED | {"iteration": iteration}
    assert "Expect" not in " ".join(detect(p.received[0], p.pilots, p.path_gain[0], **options).notes)
    jammer = torch.randn(8, 96, 1, dtype=p.received.dtype, generator=torch.Generator().manual_seed(0))
    with pytest.warns(UserWarning) as warned:
        found = detect(p.received[0] + p.received.abs().mean() * jammer, p.pilots, p.path_gain[0], **options)
    measured = float(re.search(r"Expect a P_FA near ([\d.]+)", " ".join(str(w.message) for w in warned))[1])
    assert 1 / 3 < measured / found.result.active[~p.active[0]].float().mean() < 2


@pytest.mark.parametrize("side_information", ["filter", "smooth"])
def test_a_jammer_that_starts_late_is_noticed(problem, side_information):
    p = problem(devices=320, pilot_length=96, antennas=4, blocks=24, batch=1, equal_gains=True)
    jammer = torch.randn(24, 96, 1, dtype=p.received.dtype, generator=torch.Generator().manual_seed(0))
    jammer[:14] = 0
    options = NAMED | {"side_information": side_information, "window": 12}
    with pytest.warns(UserWarning) as warned:
        detect(p.received[0] + p.received.abs().mean() * jammer, p.pilots, p.path_gain[0], **options)
    assert any("Expect a P_FA" in str(each.message) for each in warned)


def test_a_model_that_takes_no_decoys_says_so(problem, tmp_path):
    p = problem(**CELL)
    save_model(p.net(layers=20, trainable="matched_filter"), path := tmp_path / "net.safetensors")
    found = detect(p.received[0], None, p.path_gain[0], model=path)
    assert is_right(found.result.active, p.active[0]) and "not measured with decoys" in found.notes[-1]


def test_decoys_resemble_ill_conditioned_pilots(problem):
    p = problem(devices=320, pilot_length=96, antennas=4, blocks=8, batch=1, condition_number=100)
    found = detect(p.received[0], p.pilots, p.path_gain[0], layers=20, side_information="filter")
    assert is_right(found.result.active, p.active[0]) and "Expect" not in " ".join(found.notes)


def test_a_crowded_array_gets_covariance_fitting_unless_the_iteration_is_named(problem):
    p = problem(**CELL | {"pilot_length": 14, "antennas": 48})
    options = {"as_stored": True, "side_information": "filter", "layers": 30}
    _, notes, net = detect(p.received[0], p.pilots, p.path_gain[0], **options)
    assert net.settings()["iteration"] == "covariance" and 'iteration="covariance", layers=30' in notes[1]


def test_stalled_blocks_get_more_layers_and_the_note_repeats_that(problem, assert_same):
    p = problem(**CELL | {"pilot_length": 12})
    named = {"as_stored": True, "side_information": "filter", "iteration": "amp"}
    with pytest.warns(UserWarning, match="cannot be seen"):
        result, notes, _ = detect(p.received[0], p.pilots, p.path_gain[0], **named)
        again = detect(p.received[0], p.pilots, p.path_gain[0], **named, layers=60, tolerance=0.02, rescue=1)
    assert notes[1].endswith("layers=60, tolerance=0.02, rescue=1.")
    assert_same(result, again.result)


class Overconfident(AMPLayer):
    """It fits the signal worse than AMP, and has no doubt about any device."""

    def finish(self, result, iterate):
        return replace(result, score=100 * result.score, channels=0.9 * result.channels)


@pytest.mark.filterwarnings("ignore:.*cannot be seen")
def test_an_overconfident_receiver_is_not_chosen(problem, monkeypatch):
    p = problem(**CELL | {"pilot_length": 18, "blocks": 6})
    monkeypatch.setitem(layers.BY_NAME, "offsets", Overconfident)
    honest, boastful = (
        p.run(layers=20, iteration=name, detector="score").missed.mean() for name in ("amp", "offsets")
    )
    _, notes, net = detect(
        p.received[0], p.pilots, p.path_gain[0], as_stored=True, side_information="filter", layers=20
    )
    assert boastful < honest / 2 and "offsets" in notes[1] and net.settings()["iteration"] != "offsets"


@pytest.mark.filterwarnings("ignore:.*cannot be seen")
def test_trouble_that_starts_late_is_seen_and_smoothing_must_be_asked_for(problem):
    p = problem(**CELL | {"pilot_length": 18, "antennas": 4, "blocks": 20}, time_correlation=0.999)
    quiet = p.received[0, :1].expand(24, -1, -1) * 0
    received, options = (
        torch.cat([quiet, p.received[0]]),
        {"as_stored": True, "layers": 25, "iteration": "amp"},
    )
    with pytest.warns(UserWarning, match="all zero"):
        assert (
            detect(received, p.pilots, p.path_gain[0], **options).net.settings()["side_information"]
            == "track"
        )
    assert detect(
        p.received[0, :3], p.pilots, p.path_gain[0], smooth=True, **options
    ).net.side_information.smooths


def test_a_batch_is_separate_recordings(problem):
    p = problem(**CELL | {"batch": 2})
    result, _, nets = detect(p.received.requires_grad_(), p.pilots, p.path_gain, as_stored=True, **NAMED)
    alone = detect(p.received[1], p.pilots, p.path_gain[1], as_stored=True, **NAMED).result
    assert len(nets) == 2 and torch.equal(result.score[1], alone.score) and is_right(result.active, p.active)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"side_informaton": "track"}, "side_information"),
        ({"learn": True, "persistence": 0.5}, "only one of learn, trace"),
        ({"smooth": True, "side_information": "filter"}, "smooth=True"),
        ({"path_gain": [1.0] * 7}, r"path_gain must have shape \(160,\)"),
        ({"path_gain": [1.0] * 160, "antenna_gain": [[1.0] * 2] * 160}, "antenna_gain alone"),
        ({"trace": [[0, 1]], "as_stored": True}, "N = 160"),
    ],
)
def test_bad_input(problem, keywords, message):
    p = problem(**CELL)
    with pytest.raises(ValueError, match=message):
        detect(p.received[0], p.pilots, **keywords)


def test_gains_for_each_access_point_are_used_and_rescaled(problem):
    p = problem(**CELL | {"pilot_length": 14, "antennas": 16, "access_points": 8, "cell_size": 1000})
    found = detect(100 * p.received[0], p.pilots, antenna_gain=p.antenna_gain[0, :, ::2], **NAMED)
    factor = found.known["antenna_gain"] / p.antenna_gain[0]
    assert 0.6e4 < factor.min() < 1.001 * factor.max() < 1.6e4
    assert found.result.active[p.active[0]].float().mean() > 0.8
    with pytest.warns(UserWarning) as warned:
        options = {"as_stored": True, "denoiser": "mixture", **NAMED, "layers": 1}
        assert set(detect(p.received[0], p.pilots, antenna_gain=p.antenna_gain[0], **options).known) == {
            "path_gain"
        }
    assert "only each device's mean gain" in str(warned[0].message)
