"""Training on captures, and on recorded channels and traces."""

import tracemalloc

import numpy as np
import pytest
import scipy.io
import torch
from torch_siamp.training import RecordedData, ScenarioData
from torch_siamp.training.cli import main
from torch_siamp.training.data import timeline

from torch_siamp import Scenario, load_model

pytestmark = pytest.mark.usefixtures("workspace")

SMALL = {"devices": 60, "pilot_length": 24, "activity_rate": 0.15}


def capture(blocks=100, **fields):
    scenario = Scenario(blocks=blocks, **SMALL | fields)
    draw = scenario.sample(pilots := scenario.make_pilots())
    named = {"received": draw.received, "true_channels": draw.channels, "true_active": draw.active}
    return {"pilots": pilots.numpy(), "path_gain": draw.path_gain[0].numpy()} | {
        name: value[0].numpy() for name, value in named.items()
    }


def without(arrays, *names):
    return {name: value for name, value in arrays.items() if name not in names}


def fit(*arguments):
    return main(["fit", "--config=tiny.yaml", "--out=run", *arguments])


def test_the_splits_lie_apart_in_time_and_hold_the_files_blocks():
    np.savez("c.npz", **(arrays := capture()))
    data = RecordedData("c.npz", blocks=5, split=(0.6, 0.2, 0.2), batch_size=8, steps_per_epoch=40)
    index = {block.tobytes(): number for number, block in enumerate(arrays["received"])}
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    for loader, part in zip(loaders, (range(60), range(60, 80), range(80, 100)), strict=True):
        seen = set()
        for batch in loader:
            numbers = np.array([[index[b.tobytes()] for b in row] for row in batch["received"].numpy()])
            assert (np.diff(numbers) == 1).all()
            assert np.array_equal(batch["channels"], arrays["true_channels"][numbers])
            assert np.array_equal(batch["active"], arrays["true_active"][numbers])
            seen |= set(numbers.flat)
        assert seen == set(part)
    assert float(data.activity.rate) == pytest.approx(arrays["true_active"][:60].mean(), abs=5e-3)


def test_a_long_file_streams(monkeypatch):
    np.savez("c.npz", **(arrays := capture(4000, antennas=4)))
    size = sum(array.nbytes for array in arrays.values())
    held = RecordedData("c.npz").draw("train", 3)
    monkeypatch.setattr(timeline, "_HELD_BYTES", size // 10)
    monkeypatch.setattr(timeline, "_PART_BYTES", size // 50)
    tracemalloc.start()
    try:
        streamed = RecordedData("c.npz").draw("train", 3)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < size / 4
    torch.testing.assert_close(streamed, held, rtol=0, atol=0)


@pytest.mark.parametrize("truth", ["all", "labels", "trace", "real"])
def test_the_command_trains_on_a_capture(capsys, truth):
    arrays, flags = capture(300, field="real" if truth == "real" else "complex"), []
    if truth == "trace":
        np.savetxt("t.csv", arrays.pop("true_active"), "%d", ",")
        flags = ["--data.trace=t.csv"]
    np.savez("c.npz", **(without(arrays, "true_channels") if truth in ("labels", "trace") else arrays))
    assert fit("--data.capture=c.npz", "--data.blocks=2", "--data.test_sequences=20", *flags) == 0
    printed = capsys.readouterr()
    assert ("NMSE" in printed.out) == (truth in ("all", "real")) and "no better" not in printed.err
    net = load_model("run/model.safetensors", arrays["pilots"])
    assert net.layers[0].step != 0 and (net.pilots.field == "real") == (truth == "real")


def test_a_matlab_capture_is_the_same_data():
    np.savez("c.npz", **(arrays := capture()))
    moved = {name: np.moveaxis(arrays[name], 0, -1) for name in ("received", "true_channels", "true_active")}
    scipy.io.savemat("c.mat", arrays | moved)
    torch.testing.assert_close(RecordedData("c.mat").draw("test", 0), RecordedData("c.npz").draw("test", 0))


def test_recorded_channels_and_a_trace_go_through_simulated_pilots_and_noise():
    turns = np.arange(100) / 100  # A block's phase tells its number.
    np.savez("h.npz", fading=3 * np.exp(2j * np.pi * turns)[:, None, None] * np.ones((100, 70, 2)))
    np.savez("t.npz", active=(trace := capture()["true_active"]))
    scenario = SMALL | {"blocks": 4, "fading_file": "h.npz", "equal_gains": True, "snr_db": 20}
    data = ScenarioData(scenario, trace="t.npz", batch_size=64)
    rows = {row.tobytes(): number for number, row in enumerate(trace)}
    for split, low, high in (("train", 0, 70), ("validation", 70, 85), ("test", 85, 100)):
        draw = data.draw(split, 0)
        sent = draw.channels[draw.active]
        torch.testing.assert_close(sent.abs(), torch.ones(sent.shape))
        faded = (sent.angle() * 50 / torch.pi).round().int().flatten() % 100
        traced = [rows[row.tobytes()] for row in draw.active.flatten(0, 1).numpy()]
        assert all(low <= number < high for number in {*faded.tolist(), *traced})
        noise = (draw.received - data.pilots @ draw.channels).abs().square().mean()
        assert float(noise) == pytest.approx(data.scenario.noise_variance, rel=0.1)
    assert fit("--data.scenario.fading_file=h.npz", "--data.trace=t.npz") == 0


def with_nan(arrays, name):
    arrays[name][90, 3] = np.nan
    return arrays


@pytest.mark.parametrize(
    ("spoil", "settings", "message"),
    [
        (lambda a: with_nan(a, "true_channels"), {}, "NaN"),
        (lambda a: a | {"true_active": a["true_active"][:50]}, {}, "true_active"),
        (lambda a: a | {"true_channels": a["true_channels"][:, :50]}, {}, "true_channels"),
        (lambda a: without(a, "true_active", "true_channels"), {}, "no truth"),
        (lambda a: a | {"true_active": np.zeros((100, 60), bool)}, {}, "nobody is active"),
        (lambda a: a, {"split": (0.9, 0.1, 0)}, "test split gets 0"),
        (lambda a: a, {"split": (0.5, 0.1, 0.1)}, "add up to 1"),
        (lambda a: a, {"blocks": 20}, "validation split gets 15"),
    ],
)
def test_a_bad_capture_is_refused(spoil, settings, message):
    np.savez("c.npz", **spoil(capture()))
    with pytest.raises(ValueError, match=message):
        RecordedData("c.npz", **settings)


@pytest.mark.parametrize(
    ("spoil", "flag", "message"),
    [
        (lambda a: with_nan(a, "received"), None, "NaN"),
        (lambda a: without(a, "true_channels"), "--model.loss=nmse", "no channels"),
        (lambda a: without(a, "path_gain"), "--network.denoiser=mmse", "path_gain"),
        (lambda a: without(a, "true_channels"), "--network.trainable=pilots", "channels"),
    ],
)
def test_bad_data_gives_one_line_and_leaves_nothing(workspace, capsys, spoil, flag, message):
    np.savez("c.npz", **spoil(capture()))
    assert fit("--data.capture=c.npz", *[flag] * bool(flag)) == 1
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1
    assert not (workspace / "run").exists()


def test_channels_that_do_not_explain_the_signal_give_a_warning():
    arrays = capture()
    np.savez("c.npz", **arrays | {"true_channels": arrays["true_channels"].conj()})
    with pytest.warns(UserWarning, match="do not explain the signal"):
        RecordedData("c.npz")
