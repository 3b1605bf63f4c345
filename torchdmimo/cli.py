"""The command line: arguments and exit codes. Torch loads only once there is work to do."""

import argparse
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

from tqdm import tqdm

from ._version import __version__

_BAD_INPUT, _NOT_FEASIBLE = 2, 3
_COMMANDS = {
    "solve": ("optimise powers and dither, print them and write result.json", "max_min --scenario.antennas=64"),
    "sweep": (
        "vary a config key over draws; write CSV files and a plot",
        'max_min --sweep.key=max_power_dbm --sweep.values="[0,10,20]"',
    ),
    "train": ("train powers and dither, a detector or a policy under Lightning", "lagrangian --train.stream=true"),
    "reproduce": ("redraw the paper's Figs. 1 to 3 and 5 to 12", "5 6 --quick"),
}
_EPILOG = """\
Any config key can be set as --key=value, with dots for sections. The main ones:
  --objective=max_min_sindr|min_power  --receiver=bmmse|bmrc  --dither=true|false
  --method=auto|bcd|gradient|fixed     --max_power_dbm=25     --target_sindr=20
  --noise_floor_dbm=-95                --draws=10             --seed=0
  --scenario.antennas=64               --scenario.layout=square|circle|line|random
  --file.path=H.mat --file.layout="antenna ue draw" --file.ues=0:4 (with the config channel_file)

Example: torchdmimo {command} {example} --out runs/first

The same command again resumes an interrupted run. Exit codes: 0 done, 1 a write failed,
2 bad input, 3 solved but not feasible, 130 interrupted."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torchdmimo",
        description="The uplink of distributed massive MIMO with 1-bit ADCs.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torchdmimo {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (summary, example) in _COMMANDS.items():
        command = commands.add_parser(
            name, help=summary, description=summary, epilog=_EPILOG.format(command=name, example=example),
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False,
        )  # fmt: skip
        if name == "reproduce":
            command.add_argument("figures", nargs="*", help="figure numbers or sweep configs (default: all eleven)")
            command.add_argument("--quick", action="store_true", help="fewer antennas, points and draws")
        else:
            bundled = "max_min, min_power, channel_file, power_sweep, lagrangian, detector, policy, symbol_loss"
            command.add_argument("config", help=f"a YAML file, or a bundled one by name: {bundled}")
        if name == "train":
            command.add_argument("--ckpt_path", type=Path, help="a checkpoint to resume from (default: DIR/last.ckpt)")
        command.add_argument("--out", type=Path, metavar="DIR", help="the results folder (default: runs/NAME)")
    return parser


def _split(arguments: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Take the ``--key=value`` and ``--key value`` overrides out of the arguments."""
    own, overrides, pending = [], {}, list(arguments)
    while pending:
        argument = pending.pop(0)
        key, equals, value = argument[2:].partition("=")
        if not argument.startswith("--") or key in ("out", "quick", "ckpt_path", "help", "version"):
            own.append(argument)
            continue
        if not equals and (not pending or pending[0].startswith("--")):
            raise ValueError(f"{argument} needs a value, as in {argument}=VALUE")
        if (key := key.replace("-", "_")) in overrides:
            raise ValueError(f"duplicate option --{key}")
        overrides[key] = value if equals else pending.pop(0)
    return own, overrides


def _run(arguments: Sequence[str]) -> int:
    own, overrides = _split(arguments)
    args = _parser().parse_args(own)
    out = args.out and args.out.expanduser()
    if args.command == "reproduce":
        from .experiments.sweep import reproduce

        reproduce(
            args.figures,
            overrides,
            args.quick,
            out or Path("runs", "figures-quick" if args.quick else "figures"),
        )
        return 0
    from .experiments import config as configs

    path = configs.locate(args.config)
    config, out = configs.load(path, overrides), out or Path("runs", path.stem)
    if args.command == "solve":
        from .experiments.solve import solve

        return 0 if solve(config, out) else _NOT_FEASIBLE
    if args.command == "sweep":
        from .experiments.sweep import sweep

        sweep(config, out)
    else:
        from .experiments import unused
        from .experiments.train import train

        if all(os.environ.get(rank, "0") == "0" for rank in ("RANK", "LOCAL_RANK", "SLURM_PROCID")):
            unused.warn(unused.in_training(config))
        train(config, out, args.ckpt_path)
    return 0


def _say(message: object) -> None:
    """One line on standard error, clear of any progress bar."""
    line = "".join(c if c.isprintable() else " " for c in str(message))
    tqdm.write(f"torchdmimo: {line}", file=sys.stderr)


def _fail(message: object, code: int) -> int:
    _say(message)
    return code


class _Notices(logging.Handler):
    """Shows the library's log records, and each warning's text once."""

    def __init__(self) -> None:
        super().__init__()
        self.warned: set[str] = set()

    def warn(self, message: object, *_: object, **__: object) -> None:
        if (text := " ".join(str(message).split())) not in self.warned:
            self.warned.add(text)
            _say(f"warning: {text}")

    def emit(self, record: logging.LogRecord) -> None:
        (self.warn if record.levelno >= logging.WARNING else _say)(record.getMessage())


@contextmanager
def _notices() -> Iterator[None]:
    log, notices = logging.getLogger("torchdmimo"), _Notices()
    handlers, level, propagate = log.handlers, log.level, log.propagate
    log.handlers, log.propagate = [notices], False
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            # Deprecations stay with the caller's filters, also those that torch raises as a UserWarning.
            warnings.filterwarnings("always", "(?s)(?!.*deprecat)", UserWarning)
            warnings.showwarning = notices.warn
            yield
    finally:
        log.handlers, log.propagate = handlers, propagate
        log.setLevel(level)


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        with _notices():
            return _run(sys.argv[1:] if arguments is None else arguments)
    except (ValueError, MemoryError) as error:
        return _fail(f"error: {error}" if str(error) else "error: out of memory", _BAD_INPUT)
    except OSError as error:
        return _fail(f"error: {error}; finished results are kept", 1)
    except KeyboardInterrupt:
        return _fail("interrupted; finished results are kept, and the same command resumes", 130)
