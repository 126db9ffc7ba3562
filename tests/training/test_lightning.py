"""`ReceiverModule` does what Lightning's manual says that a LightningModule does."""

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader, TensorDataset
from torch_siamp.training import BestWeights, ReceiverModule, ScenarioData, WarmupCosine

from torch_siamp import SIAMP, MMSEDenoiser, Scenario, SoftThresholdDenoiser, load_model
from torch_siamp.evaluation import block_nmse_db

FIELDS = ("received", "channels", "active", "path_gain")


def weights(module):
    return parameters_to_vector(module.parameters()).detach().clone()


def nmse(net, draw, gains=True):
    return block_nmse_db(net(draw.received, draw.path_gain if gains else None).channels, draw.channels).mean()


def samples(draw, names=FIELDS):
    return [{name: getattr(draw, name)[index] for name in names} for index in range(len(draw.received))]


class WithSGD(ReceiverModule):
    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), 1e-3)
        return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)]


@pytest.mark.parametrize("form", ["mapping", "tuple", "draw"])
def test_a_plain_loader_and_ones_own_optimiser_give_what_a_loop_by_hand_gives(data, network, trainer, form):
    draws = [data.scenario.sample(data.pilots, 1, seed) for seed in range(4)]
    joined = [torch.cat([getattr(draw, name) for draw in draws]) for name in FIELDS]
    datasets = {
        "mapping": [samples(draw)[0] for draw in draws],
        "tuple": TensorDataset(*joined),
        "draw": draws,
    }
    module, net = WithSGD(network(MMSEDenoiser())), network(MMSEDenoiser())
    trainer(max_epochs=2).fit(module, DataLoader(datasets[form], 2))

    for rate in (1e-3, 5e-4):
        for part in (slice(2), slice(2, 4)):
            received, channels, _, gain = (tensor[part] for tensor in joined)
            net.zero_grad()
            block_nmse_db(net(received, gain).channels, channels).mean().backward()
            for parameter in net.parameters():
                parameter.data -= 0 if parameter.grad is None else rate * parameter.grad
    assert weights(net).abs().max() > 1e-3
    torch.testing.assert_close(weights(module), weights(net), atol=1e-6, rtol=1e-3)


@pytest.mark.parametrize(("precision", "dtype"), [("64-true", torch.float64), ("bf16-mixed", torch.float32)])
def test_precision(data, network, trainer, precision, dtype):
    single, other = ReceiverModule(network()), ReceiverModule(network())
    trainer().fit(single, data)
    trainer(precision=precision).fit(other, data)
    assert weights(other).dtype == dtype and other.network.pilots.dtype == dtype.to_complex()
    torch.testing.assert_close(weights(other).float(), weights(single), atol=2e-3, rtol=0)


def test_validate_test_predict_and_forward_are_the_networks(data, network, trainer, device):
    module, run, before = ReceiverModule(network()), trainer(num_sanity_val_steps=2), network(trainable=False)
    run.fit(module, data)
    for method, split in ((run.validate, "validation"), (run.test, "test")):
        draw = data.draw(split, 0)
        expected = float(nmse(module.network, draw).detach())
        for given in (data, DataLoader(samples(draw), 3)):  # The second has batches of 3 and 1.
            (metrics,) = method(module, given, verbose=False)
            assert metrics[f"{split}/nmse_db"] == pytest.approx(expected, abs=1e-3)
            assert metrics[f"{split}/loss"] == pytest.approx(expected, abs=1e-3)
            assert metrics[f"{split}/gain_db"] == pytest.approx(
                float(nmse(before, draw)) - expected, abs=1e-3
            )
    (predicted,) = run.predict(module, DataLoader(draw.received, 4))
    rounding = 0 if device == "cpu" else 1e-4  # Lightning has moved the module back to the CPU.
    channels, score = module.network(draw.received).channels, module(draw.received).score
    assert (predicted.channels - channels).norm() <= rounding * channels.norm()
    assert (predicted.score - score).norm() <= rounding * score.norm()
    assert torch.equal(score, module.network(draw.received).score)


def test_each_of_several_validation_loaders_gets_its_metrics(data, network, trainer):
    draws, module = [data.draw(split, 0) for split in ("validation", "test")], ReceiverModule(network())
    found = trainer().validate(module, [DataLoader(samples(draw), 4) for draw in draws], verbose=False)
    merged = found[0] | found[1]
    for index, draw in enumerate(draws):
        expected = float(nmse(module.network, draw).detach())
        assert merged[f"validation/nmse_db/dataloader_idx_{index}"] == pytest.approx(expected, abs=1e-3)


def test_the_loss_may_be_a_function_that_reads_ones_own_keys(data, network, trainer):
    def loss(result, batch):
        return (batch.extra["weight"][:, None] * block_nmse_db(result.channels, batch.channels)).mean()

    rows = [sample | {"weight": torch.tensor(1.0)} for sample in samples(data.draw("train", 0))]
    own, named = (WithSGD(network(), given, inner_weight=0.3) for given in (loss, "log_error"))
    for module in (own, named):
        trainer().fit(module, DataLoader(rows, 2))
    assert weights(own).any()
    torch.testing.assert_close(weights(own), weights(named))
    with pytest.raises(ValueError, match="one real number"):
        trainer().fit(ReceiverModule(network(), lambda result, batch: result.score), data)


def test_labels_without_channels_train_with_the_detection_loss(data, network, trainer):
    draw = data.draw("train", 0)
    labelled, named = WithSGD(network()), WithSGD(network(), "detection")
    trainer().fit(labelled, DataLoader(TensorDataset(draw.received, draw.active), 2))
    trainer().fit(named, DataLoader(samples(draw), 2))
    assert weights(labelled).any() and torch.equal(weights(labelled), weights(named))


def test_lightnings_checkpoints_rebuild_the_network(data, network, trainer):
    module = ReceiverModule(network(MMSEDenoiser(), side_information="filter"), "nmse", learning_rate=0.03)
    saver = ModelCheckpoint(monitor="validation/loss")
    trainer(max_epochs=2, enable_checkpointing=True, callbacks=[saver]).fit(module, data)
    assert torch.load(saver.best_model_path, weights_only=True)["hyper_parameters"]["loss"] == "nmse"
    again, draw = ReceiverModule.load_from_checkpoint(saver.best_model_path), data.draw("test", 0)
    assert again.settings() == module.settings()
    expected = module(draw.received, draw.path_gain).score
    for net in (again, load_model(saver.best_model_path), load_model(saver.best_model_path, data.pilots)):
        torch.testing.assert_close(net(draw.received, draw.path_gain).score, expected)
    (metrics,) = trainer().test(again, data, verbose=False)
    before = network(MMSEDenoiser(), side_information="filter", trainable=False)
    gain = float(nmse(before, draw) - nmse(module.network, draw).detach())
    assert metrics["test/gain_db"] == pytest.approx(gain, abs=1e-3)


def test_ones_own_denoiser_is_compared_with_itself_and_named_when_loading(data, network, trainer, workspace):
    from probes import Garrote

    module, run, draw = ReceiverModule(network(Garrote())), trainer(), data.draw("validation", 0)
    run.fit(module, data)
    for name, label, denoiser in (
        ("untrained", "before training", Garrote()),
        ("exact", "exact soft threshold", SoftThresholdDenoiser()),
    ):
        expected = float(nmse(network(denoiser, trainable=False), draw))
        assert module.tallies[name].label == label
        assert module.tallies[name].scalars()["nmse_db"] == pytest.approx(expected, abs=1e-3)
    run.save_checkpoint("own.ckpt")
    with pytest.raises(ValueError, match="Garrote"):
        ReceiverModule.load_from_checkpoint("own.ckpt")
    again = ReceiverModule.load_from_checkpoint("own.ckpt", denoiser=Garrote)
    assert torch.equal(weights(again), weights(module))


def test_the_exact_reference_names_the_parts_that_it_runs(data, network, trainer):
    module = ReceiverModule(network(MMSEDenoiser(), iteration="vamp", side_information="recurrent"))
    trainer().validate(module, data, verbose=False)
    expected = nmse(network(MMSEDenoiser(), trainable=False, iteration="vamp"), data.draw("validation", 0))
    assert module.tallies["exact"].label == "exact MMSE, vamp, previous"
    assert module.tallies["exact"].scalars()["nmse_db"] == pytest.approx(float(expected), abs=1e-3)


def test_the_callbacks_can_be_swapped(data, network, trainer):
    def final(*callbacks, **settings):
        module, run = ReceiverModule(network(), **settings), trainer(max_epochs=3, callbacks=[*callbacks])
        run.fit(module, data)
        return float(nmse(module.network, data.draw("validation", 0)).detach()), run.current_epoch

    worst, last = final(BestWeights("validation/nmse_db", "max")), final(keep_best=False)
    assert last[0] < worst[0] - 0.1 and last[1] == worst[1] == 3
    assert final(EarlyStopping("validation/loss", min_delta=100, patience=1))[1] == 2


@pytest.mark.filterwarnings("ignore:You are trying to")
def test_a_trainer_that_logs_nothing_gives_the_same_weights(data, network, trainer):
    usual, bare = ReceiverModule(network()), ReceiverModule(network())
    trainer().fit(usual, data)
    trainer(barebones=True).fit(bare, data)
    assert weights(bare).any() and torch.equal(weights(bare), weights(usual))


def test_rate_factors_scale_the_steps_of_those_they_name(data, network, trainer):
    names, factors = ["step", "matched_filter"], {"matched_filter": 0.1}
    plain, slowed = (ReceiverModule(network(trainable=names), rate_factors=x) for x in (None, factors))
    for module in (plain, slowed):
        trainer(max_steps=1).fit(module, data)
    assert plain.network.layers[0].step == slowed.network.layers[0].step != 0
    torch.testing.assert_close(slowed.network.matched_filter, 0.1 * plain.network.matched_filter)
    with pytest.raises(ValueError, match="ignores rate_factors"):
        trainer().fit(WithSGD(network(trainable=names), rate_factors=factors), data)


def test_warmup_cosine_works_in_a_plain_loop():
    optimizer = torch.optim.SGD([torch.zeros(1, requires_grad=True)], 2.0)
    scheduler, rates = WarmupCosine(optimizer, [4, 2], warm_up=0.5), []
    for _ in range(7):
        rates.append(optimizer.param_groups[0]["lr"])
        optimizer.step()
        scheduler.step()
    assert rates == pytest.approx([1, 1 + 0.5**0.5, 1, 1 - 0.5**0.5, 2, 1, 0])


def test_training_leaves_a_calibration_that_holds_the_false_alarm_rate(trainer, tmp_path):
    scenario = Scenario(devices=200, pilot_length=60, blocks=2)
    data = ScenarioData(scenario, steps_per_epoch=15, validation_sequences=96)
    net = SIAMP(data.pilots, SoftThresholdDenoiser(), data.activity, 4, trainable=True)
    run = trainer()
    run.fit(ReceiverModule(net, learning_rate=0.1), data)
    run.save_checkpoint(tmp_path / "a.ckpt")
    loaded, draw = (
        load_model(tmp_path / "a.ckpt", detector="calibrated"),
        scenario.sample(data.pilots, 128, 5),
    )
    assert loaded.detector.calibration is not None
    assert float(loaded(draw.received).active[~draw.active].float().mean()) == pytest.approx(0.01, rel=0.25)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda row: row | {"channels": row["channels"][:, 1:]}, r"channels must have shape \(2, 3, 60, 2\)"),
        (lambda row: row | {"active": row["active"][1:]}, "active must have shape"),
        (lambda row: row | {"received": row["received"][0]}, "keep that axis"),
        (lambda row: row | {"received": row["received"] * torch.nan}, "received holds NaN"),
        (lambda row: row | {"channels": row["channels"] / 0}, "channels holds NaN"),
        (lambda row: {"received": row["received"], "chanels": row["channels"]}, "did you mean 'channels'"),
        (lambda row: {"y": row["received"]}, "needs the key 'received'"),
        (lambda row: {"received": row["received"]}, "no truth"),
    ],
)
def test_a_bad_batch_is_refused_before_the_first_step(data, network, trainer, spoil, message):
    module, rows = ReceiverModule(network()), [spoil(row) for row in samples(data.draw("train", 0))]
    with pytest.raises(ValueError, match=message):
        trainer().fit(module, DataLoader(rows, 2))
    assert not weights(module).any()


@pytest.mark.filterwarnings("ignore:Total length")
def test_an_empty_split_or_other_pilots_are_refused(data, network, trainer):
    module, full, empty = (
        ReceiverModule(network()),
        DataLoader(samples(data.draw("train", 0))),
        DataLoader([]),
    )
    with pytest.raises(ValueError, match="training set is empty"):
        trainer().fit(module, empty, full)
    with pytest.raises(ValueError, match="validation set is empty"):
        trainer().fit(module, full, empty)
    with pytest.raises(ValueError, match="different pilots"):
        trainer().fit(module, ScenarioData(data.scenario, pilots=1))
    assert not weights(module).any()
