import pytest
import torch

from torch_siamp import SIAMP, Scenario, SoftThresholdDenoiser, load_model
from torch_siamp.evaluation.metrics import block_nmse_db

pytestmark = pytest.mark.cpu_only  # It would take two GPUs.


def test_two_processes_train_layer_by_layer_as_one_would_on_the_joined_batch(command):
    done = command(
        "--config=tiny.yaml",
        "--out=run",
        "--trainer.devices=2",
        "--trainer.strategy=ddp",
        "--trainer.max_epochs=2",
        "--model.schedule=layer_by_layer",
        "--trainer.callbacks=[{class_path: probes.Record, init_args: {poison: 4}}]",
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Model: ") == 1 and done.stderr.count("skipped step 5") == 1
    (first, final), (second, other_final) = (torch.load(f"rank{rank}.pt") for rank in range(2))

    scenario = Scenario(devices=60, pilot_length=24, activity_rate=0.15)
    net = SIAMP(scenario.make_pilots(), SoftThresholdDenoiser(), scenario.activity, 2, trainable=True)
    for step in (0, 1, 2, 3, 5):
        ours, theirs = first[step], second[step]
        assert not torch.equal(ours["channels"] != 0, theirs["channels"] != 0)
        net.load_state_dict(ours["weights"])
        received, channels = (torch.cat([ours[name], theirs[name]]) for name in ("received", "channels"))
        loss = block_nmse_db(net(received, depth=1 + step // 3).channels, channels).mean()
        gradients = torch.autograd.grad(loss, list(net.parameters()), materialize_grads=True)
        joined = torch.cat([gradient.flatten() for gradient in gradients])
        assert joined.norm() > 0.1 and (ours["gradient"] - joined).norm() < 1e-4 * joined.norm()
        assert torch.equal(ours["gradient"], theirs["gradient"])

    for rank in (first, second):  # One rank's NaN makes both skip the step.
        torch.testing.assert_close(rank[4]["weights"], rank[5]["weights"], rtol=0, atol=0)
    saved = load_model("run/model.safetensors", scenario.make_pilots())
    for weights in (other_final, saved.state_dict()):
        torch.testing.assert_close(weights, final, rtol=0, atol=0)
