"""Modules: thin ones over ``functional``, parameters, losses, detectors and the learned policy."""

from ._detectors import MLDetector, UnfoldedDetector
from ._losses import MaxMinLoss, MinPowerLoss
from ._model import BMMSE, BMRC, SINDR, Bussgang, Quantizer, Uplink
from ._ofdm_detector import OFDMDetector
from ._parameters import Dither, TransmitPower
from ._policy import PowerPolicy
from ._ser_loss import SERLoss

__all__ = [
    "BMMSE", "BMRC", "SINDR", "Bussgang", "Dither", "MLDetector", "MaxMinLoss", "MinPowerLoss", "OFDMDetector",
    "PowerPolicy", "Quantizer", "SERLoss", "TransmitPower", "UnfoldedDetector", "Uplink",
]  # fmt: skip
