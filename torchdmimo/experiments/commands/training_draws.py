"""Training, validation and test draws from a config."""

from typing import Any

import torch

from ...training.data import Batch
from ..configs import loading as configs
from ..configs.schema import Config
from ..points.draws import Draws, Network, generator
from ..points.optimum import optimise


class Stream:
    """A :data:`...training.data.Source`. Without ``train.stream``, every split is the config's first draw.

    A scenario's splits come from separate random streams. Of a file, every fifth draw is held out from
    training, for validation and the test.
    """

    def __init__(self, config: Config) -> None:
        self.config, self.network = config, Network(config)
        options = config.train
        if options.vary and options.task in ("lagrangian", "symbol"):
            raise ValueError(f"train.vary changes the network, so it does not go with train.task {options.task}")
        if not options.stream and options.task in ("detector", "policy"):
            raise ValueError(f"train.task {options.task} learns from many draws; set train.stream: true")
        if options.stream and config.file and len(self.network.numbers) < 5:
            raise ValueError(f"train.stream needs at least 5 draws, but the file gives {len(self.network.numbers)}")
        self._networks: dict[tuple[int, ...], Network] = {(): self.network}
        self.first = self.network.draws(range(1))
        for key, values in options.vary.items():
            for value in values:
                configs.change(config, {key: value})

    def _network(self, step: int) -> Network:
        """The config with a random choice for each key of ``train.vary``."""
        vary, rng = self.config.train.vary, generator(self.config.seed, "vary", step)
        picks = tuple(int(torch.randint(len(values), (), generator=rng)) for values in vary.values())
        if picks not in self._networks:
            changes: dict[str, Any] = {key: values[i] for (key, values), i in zip(vary.items(), picks, strict=True)}
            self._networks[picks] = Network(configs.change(self.config, changes))
        return self._networks[picks]

    def test_draws(self) -> Draws:
        options, network = self.config.train, self.network
        if not options.stream:
            return self.first
        rows = range(len(network.numbers))[4::5] if self.config.file else range(options.test_draws)
        return network.draws(rows[: options.test_draws], "test")

    def __call__(self, split: str, step: int, rank: int, device: torch.device) -> Batch:
        options, rng = self.config.train, generator(self.config.seed, split, step, rank)
        network, draws = self._network(step) if split == "train" else self.network, self.first
        if options.stream:
            rows = [0] * options.batch_size
            if self.config.file:
                pool = [row for row in range(len(network.numbers)) if (row % 5 == 4) != (split == "train")]
                rows = [pool[i] for i in torch.randint(len(pool), (options.batch_size,), generator=rng)]
            draws = network.sample(rows, rng)
        draws = draws.to(device)
        batch = Batch(draws.h, draws.csi, network.bound, network.floor, rng)
        if options.task == "detector":
            solution = optimise(network, draws.csi)
            batch.power, batch.noise = solution.power, solution.noise_power
        return batch
