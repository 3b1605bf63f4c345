"""Python's habits: arrays and lists for tensors, data loaders, and users' own callables."""

import copy
from functools import partial

import lightning
import numpy as np
import pytest
import torch
from calls import CALLS, agree, expected, inputs, run
from reference import close, network, seeded
from torch.utils.data import DataLoader, StackDataset, random_split

import torchdmimo as td
from torchdmimo import functional as F


def awkward_array(x):
    """Read-only, byte-swapped and reversed in memory, none of which torch takes."""
    array = x.numpy()
    array = array[::-1].astype(array.dtype.newbyteorder())[::-1]
    array.flags.writeable = False
    return array


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("convert", [awkward_array, torch.Tensor.tolist, lambda x: list(x.numpy())])
def test_arrays_and_lists_go_wherever_tensors_do(name, convert):
    agree(run(CALLS[name], inputs(convert))[0], expected(name)[0])


def test_tensors_in_a_list_keep_their_gradients():
    csi, _, noise = network(2, 4, 3)
    own = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    ours, exact = (F.sindr(csi, p, noise).sum() for p in ([own, 1, own], torch.stack([own, own**0, own])))
    close(*(torch.autograd.grad(value, own)[0] for value in (ours, exact)), 1e-12)
    assert td.CSI(list(csi.h.numpy())).h.dtype == torch.complex128


def test_decibels_keep_arrays_and_numbers():
    assert td.linear_to_db(np.array([0, 100])).tolist() == [-np.inf, 20]
    assert isinstance(td.db_to_linear(np.arange(2)), np.ndarray) and td.linear_to_db(np.float32(10)) == 10


def test_counts_may_be_written_as_floats():
    csi = network(1, 4, 2)[0]
    assert F.simulate_link(csi.h, csi, 1, 1, qam_order=4.0, min_errors=1e6, max_symbols=1e2).symbols == 100
    assert td.channels.rician(td.channels.rrh_grid(2.0), 0, np.float64(3), 1, generator=None).shape == (2, 3, 3)
    assert td.channels.random_drop(2.0, batch=5, generator=None).shape == (5, 2, 3)
    assert td.nn.TransmitPower(np.array([4, 2]), 1.0)().shape == (4, 2)
    for method in (
        td.optim.Auto(1.0, iterations=2e0),
        td.optim.BCD(iterations=2.0),
        td.optim.Gradient(2.0, rounds=1.0),
    ):
        assert td.max_min_sindr(csi, 1.0, 1.0, method=method).sindr.min() > 0


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda c: td.channels.rayleigh(c.gain, 2, generator=0), r"torch.Generator\(\).manual_seed"),
        (lambda c: td.channels.random_drop(2, generator=np.random.default_rng()), "torch.Generator"),
        (lambda c: F.simulate_link(c.h, c, 1, 1, generator=0), "torch.Generator"),
        (lambda c: F.simulate_link(c.h, c, 1, 1, max_symbols=10.5), "whole number"),
        (lambda c: F.simulate_link(c.h, c, 1, 1, td.nn.BMMSE), "an instance"),
        (lambda c: td.CSI([[[1j, 2j], [3j]]]), "h must be a tensor, an array or numbers"),
        (lambda c: td.CSI("H.mat"), "h must be a tensor, an array or numbers"),
        (lambda c: td.CSI(np.ma.masked_greater(c.h.numpy(), 0)), "h must be finite"),
        (lambda c: F.sindr(c, np.array(["1", "2"]), 1), "power must be a tensor"),
        (lambda c: F.sindr(c, [1j, 1], 1), "power must be real"),
        (lambda c: td.linear_to_db(-3), "cannot be negative"),
        (lambda c: td.max_min_sindr(c, 1, 1, initial=torch.ones(2)), "pair"),
        (lambda c: td.max_min_sindr(c, 1, 1, writer="runs"), "SummaryWriter"),
        (lambda c: td.max_min_sindr(c, 1, 1, method=td.optim.Gradient(optimizer=lambda p: None)), "must return"),
    ],
)
def test_what_cannot_be_taken_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(network(1, 4, 2)[0])


@pytest.mark.parametrize("error", ["none", "white", "cov"])
def test_a_csi_is_a_dataset_and_a_batch(error):
    csi = network(2, 3, 2, error, batch=(7,))[0]
    csi = td.CSI(csi.h, csi.error_var, csi.error_cov, gain=1.0)
    assert len(csi) == len(list(csi)) == 7 and csi[0] and csi[:0]
    batches = list(DataLoader(csi, batch_size=3))
    assert [len(batch) for batch in batches] == [3, 3, 1]
    close(torch.cat([F.sindr(batch, 1.0, 1.0) for batch in batches]), F.sindr(csi, 1.0, 1.0), 1e-12)
    pairs = next(iter(DataLoader(random_split(StackDataset(h=csi.h, csi=csi), [5, 2])[0], 4, shuffle=True)))
    assert torch.equal(pairs["h"], pairs["csi"].h) and (pairs["csi"].gain == 1).all()
    with pytest.raises(TypeError, match="no batch axes"):
        len(csi[0])
    with pytest.raises(ValueError, match="alike"):
        next(iter(DataLoader([csi[0], td.CSI(csi.h[0])], 2)))


class UsersModule(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.power, self.dither = td.nn.TransmitPower(2, 316.0, 316.0), td.nn.Dither(2, 3e-10)

    def validation_step(self, csi, _):
        self.log("sindr", F.sindr(csi, self.power(), self.dither()).mean())


@pytest.mark.filterwarnings("ignore:.*(num_workers|LeafSpec|treespec).*")
@pytest.mark.parametrize("precision", ["32-true", "64-true", "bf16-mixed", "bf16-true", "16-true"])
def test_lightning_weighs_batches_by_their_size_in_any_precision(precision):
    csi = td.CSI(network(2, 3, 2, batch=(7,), dtype=torch.complex64)[0].h * 1e-6, 1e-14)
    trainer = lightning.Trainer(accelerator="cpu", precision=precision, logger=False, enable_progress_bar=False)
    logged = trainer.validate(UsersModule(), DataLoader(csi, batch_size=5), verbose=False)[0]["sindr"]
    assert logged == pytest.approx(F.sindr(csi, 316.0, 3e-10).mean().item(), rel=1e-5)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda d: d[..., :1], r"shape \[..., T, K\] = \[2, 50, 3\]; got \[2, 50, 1\]"),
        (lambda d: d[0], "shape"),
        (lambda d: d.mT, "shape"),
        (lambda d: d.real, "complex"),
        (F.qam_labels, "complex"),
        (lambda d: d / 0, "finite"),
        (lambda d: None, "a tensor"),
    ],
)
def test_what_a_receiver_returns_is_checked(spoil, cause):
    point = network(2, 4, 3, batch=(2,))
    with pytest.raises(ValueError, match=f"the receiver's result must .*{cause}"):
        F.simulate_link(point[0].h, *point, lambda *a: spoil(F.estimate_symbols(*a)), max_symbols=50)


class WithDropout(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.dropout, self.frozen = torch.nn.Dropout(0.5), torch.nn.Dropout().eval()

    def forward(self, r, *point):
        return F.estimate_symbols(torch.view_as_complex(self.dropout(torch.view_as_real(r))), *point).numpy()


@pytest.mark.parametrize("wrap", [lambda m: m, lambda m: m.forward, partial, lambda m: partial(WithDropout.forward, m)])
def test_a_receiver_is_counted_in_evaluation_mode(wrap):
    point, module = network(2, 16, 2), WithDropout()
    ours, exact = (F.simulate_link(point[0].h, *point, r, generator=seeded()).ser for r in (wrap(module), "bmmse"))
    assert torch.equal(ours, exact)
    assert [part.training for part in module.modules()] == [True, True, False]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("wrap", [lambda m: m, partial(torch.compile, backend="aot_eager")])
@pytest.mark.parametrize(
    ("module", "arguments"),
    [
        (td.nn.TransmitPower(2, [1.5, 9.0], 4.0), ()),
        (td.nn.Dither(2, 1.0, [0.5, 3.0]), ()),
        (td.nn.MinPowerLoss(2, 2.0), (torch.ones(2), torch.ones(2))),
        (td.nn.MaxMinLoss(2), (torch.tensor([1.0, 2.0]),)),
    ],
)
def test_a_loss_may_use_a_parameter_and_then_call_its_module(module, arguments, wrap):
    module = copy.deepcopy(module)
    (parameter,) = module.parameters()
    alone = torch.autograd.grad(module(*arguments).sum(), parameter)[0]
    (parameter.square().sum() + wrap(module)(*arguments).sum()).backward()
    close(parameter.grad, alone + 2 * parameter, 1e-6)
