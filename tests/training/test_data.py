import numpy as np
import pytest
import scipy.io
import torch
from lightning.pytorch import Callback
from torch_siamp.training import ReceiverModule, ScenarioData


def test_no_sequence_is_shared_between_splits_steps_ranks_or_seeds(data):
    draws = [data.draw("train", step, rank) for step in range(3) for rank in range(2)]
    draws += [*data.val_dataloader(), *data.test_dataloader()]
    draws.append(ScenarioData(data.scenario, seed=1).draw("train", 0))
    gains = torch.cat([draw.path_gain for draw in draws])
    assert len(gains.unique(dim=0)) == len(gains)


def test_validation_is_fixed_and_has_the_size_asked_for(data):
    first, second = (
        torch.cat([draw.received for draw in ScenarioData(data.scenario, 0, size, 1, 21).val_dataloader()])
        for size in (2, 5)
    )
    assert len(first) == 21 and torch.equal(first, second)


def test_every_training_step_gets_the_next_draw(data, network, trainer):
    seen = []

    class Watch(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            seen.append(batch.received.cpu())

    trainer(max_epochs=2, callbacks=[Watch()]).fit(ReceiverModule(network()), data)
    assert torch.equal(
        torch.stack(seen), torch.stack([data.draw("train", step).received for step in range(6)])
    )


def test_pilots_come_from_a_file(data, tmp_path):
    own = data.scenario.make_pilots(seed=9)
    np.savez(tmp_path / "p.npz", pilots=own.numpy())
    scipy.io.savemat(tmp_path / "p.mat", {"pilots": own.numpy().astype(complex)})
    for name in ("p.npz", "p.mat"):
        assert torch.equal(ScenarioData(data.scenario, tmp_path / name).pilots.cpu(), own.cpu())
    with pytest.raises(ValueError, match=r"size \(60, 24\).*\(24, 60\)"):
        ScenarioData(data.scenario, own.T)
