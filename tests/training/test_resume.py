"""A run that stops anywhere and is resumed ends with the weights of one that never stopped."""

from datetime import timedelta

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch_siamp.training import Calibration, ReceiverModule, ScenarioData

from torch_siamp import SIAMP, RadialDenoiser, Scenario


class Noisy(RadialDenoiser):
    """It draws from the global generator, as dropout does."""

    check_separable = False

    def shrinkage(self, energy, noise_variance, prior):
        cut = (3 + self.training * torch.rand(())) * noise_variance
        return 1 - cut / torch.maximum(energy, cut)


class WithPlateau(ReceiverModule):
    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), 0.02, momentum=0.9)
        scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, "max", 0.5, patience=0)
        return [optimizer], [{"scheduler": scheduler, "monitor": "validation/loss"}]


class NoCalibration(Calibration):
    def on_train_end(self, trainer, module):
        pass


CASES = {
    "default": (ReceiverModule, {"learning_rate": 0.5}, {}),
    "layer by layer": (ReceiverModule, {"schedule": "layer_by_layer"}, {"val_check_interval": 1}),
    "accumulated": (ReceiverModule, {}, {"accumulate_grad_batches": 2}),
    "plateau": (WithPlateau, {"keep_best": False}, {}),
}


@pytest.fixture
def fit(trainer):
    def run(case, start=None, callbacks=(), **limits):
        kind, settings, options = CASES[case]
        torch.manual_seed(0 if start is None else 1)
        scenario = Scenario(devices=30, pilot_length=12, blocks=1, activity_rate=0.15)
        data = ScenarioData(
            scenario, steps_per_epoch=3 if case == "accumulated" else 2, validation_sequences=2
        )
        module = kind(SIAMP(data.pilots, Noisy(), data.activity, 2, trainable=True), **settings)
        options = options | limits | {"callbacks": [*callbacks, NoCalibration()]}
        own = trainer(max_epochs=3, **options)
        own.fit(module, data, ckpt_path=start)
        return own, module.state_dict()

    return run


@pytest.mark.filterwarnings("ignore:Checkpoint directory", "ignore:Be aware that when using")
@pytest.mark.parametrize("case", CASES)
def test_from_any_step(fit, tmp_path, case):
    saver = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, every_n_train_steps=1)
    whole, expected = fit(case, callbacks=[saver], enable_checkpointing=True)
    assert whole.global_step == 6
    for step in range(1, 6) if case == "default" else (2, 3):  # At the end of an epoch, and inside one.
        stopped, _ = fit(case, max_steps=step)
        stopped.save_checkpoint(tmp_path / "stopped.ckpt")
        for name in ("stopped.ckpt", f"step={step}.ckpt"):
            resumed, weights = fit(case, tmp_path / name)
            assert resumed.global_step == 6, (name, step)
            torch.testing.assert_close(weights, expected, rtol=0, atol=0, msg=f"{name} at step {step}")


def test_a_run_that_is_out_of_time_after_every_step_still_gets_there(fit, tmp_path):
    start = None
    for step in range(1, 7):
        run, weights = fit("default", start, max_time=timedelta(microseconds=1))
        assert run.global_step == step
        run.save_checkpoint(start := tmp_path / "stopped.ckpt")
        stored = torch.load(start, weights_only=True)
        del stored["callbacks"]["Timer"]  # It would go on counting.
        torch.save(stored, start)
    torch.testing.assert_close(weights, fit("default")[1], rtol=0, atol=0)
