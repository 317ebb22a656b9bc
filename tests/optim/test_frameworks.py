"""Real trainers train, save and resume a mixed model to the result of an unbroken run."""

import pytest
import torch
from references import assert_feasible, blobs
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from mxl_torch import MXL, Mahalanobis, param_groups, triplet_loss

# The frameworks warn about themselves and each other; a warning from MXL is still an error.
pytestmark = pytest.mark.filterwarnings("ignore", "error:::mxl_torch")

ORDER = torch.randperm(48, generator=torch.Generator().manual_seed(0))
X, Y = (torch.tensor(part)[ORDER] for part in blobs(per_class=12))
LOADER = DataLoader(TensorDataset(X.float(), Y), batch_size=16)


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.body, self.head = nn.Linear(8, 4), Mahalanobis(4, max_trace=2)

    def forward(self, x, labels):
        return {"loss": triplet_loss(self.head(self.body(x)), labels)}


def optimizers(model):
    optimizer = MXL(param_groups(model))
    return optimizer, torch.optim.lr_scheduler.OneCycleLR(optimizer, [0.01, 2.0], total_steps=13)


def check(resumed, unbroken):
    assert_close(resumed.state_dict(), unbroken.state_dict(), atol=0, rtol=0)
    assert_feasible(resumed.head.matrix, 2)
    assert not torch.equal(resumed.body.weight, Model().body.weight)
    assert resumed(X.float(), Y)["loss"] < 0.7 * Model()(X.float(), Y)["loss"]


def test_lightning(tmp_path):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = Model()

        def training_step(self, batch):
            return self.model(*batch)["loss"]

        def configure_optimizers(self):
            optimizer, scheduler = optimizers(self)
            return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    def run(epochs, start=None):
        module = Module()
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = lightning.Trainer(
            max_epochs=epochs, accelerator="cpu", gradient_clip_val=5, **quiet
        )
        trainer.fit(module, LOADER, ckpt_path=start)
        trainer.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return module.model

    run(2)
    check(run(4, tmp_path / "2.ckpt"), run(4))


def test_accelerate(tmp_path):
    from accelerate import Accelerator

    def run(epochs, start=None):
        accelerator, model = Accelerator(cpu=True), Model()
        model, optimizer, scheduler, loader = accelerator.prepare(model, *optimizers(model), LOADER)
        if start:
            accelerator.load_state(start)
        for _ in range(epochs):
            for batch in loader:
                optimizer.zero_grad()
                accelerator.backward(model(*batch)["loss"])
                optimizer.step()
                scheduler.step()
        accelerator.save_state(tmp_path / "state")
        return model

    run(2)
    check(run(2, tmp_path / "state"), run(4))


@pytest.mark.slow
def test_hugging_face_trainer(tmp_path):
    from datasets import Dataset
    from transformers import Trainer, TrainingArguments

    data = Dataset.from_dict({"x": X.tolist(), "labels": Y.tolist()})
    arguments = TrainingArguments(
        tmp_path,
        max_steps=12,
        save_steps=6,
        per_device_train_batch_size=16,
        use_cpu=True,
        report_to=[],
    )

    def run(start=None):
        model = Model()
        Trainer(model, arguments, train_dataset=data, optimizers=optimizers(model)).train(start)
        return model

    unbroken = run()
    check(run(str(tmp_path / "checkpoint-6")), unbroken)


def test_torchs_distributed_checkpoint(tmp_path):
    from torch.distributed import checkpoint
    from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

    def train(model, optimizer):
        for batch in [*LOADER] * 2:
            optimizer.zero_grad()
            model(*batch)["loss"].backward()
            optimizer.step()
        return model

    first, second = ((model, MXL(param_groups(model))) for model in (Model(), Model()))
    train(*first)
    checkpoint.save(dict(zip("mo", get_state_dict(*first), strict=True)), checkpoint_id=tmp_path)
    state = dict(zip("mo", get_state_dict(*second), strict=True))
    checkpoint.load(state, checkpoint_id=tmp_path)
    set_state_dict(*second, model_state_dict=state["m"], optim_state_dict=state["o"])
    check(train(*second), train(*first))
